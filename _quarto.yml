# Paths are relative to nbs/, where a link to this file sits. The sidebar is the reading order.
project:
  type: website
  output-dir: _docs

bibliography: references.bib

format:
  html:
    theme: cosmo
    toc: true
  ipynb: default

website:
  title: bmcov
  search: true
  page-navigation: true
  sidebar:
    style: docked
    collapse-level: 1
    contents:
      - text: Overview
        href: index.ipynb
      - section: Guide
        contents:
          - guide/01_start.ipynb
          - guide/02_choosing.ipynb
          - guide/03_migrating.ipynb
          - guide/04_operator.ipynb
          - guide/05_uses.ipynb
          - guide/06_own_study.ipynb
      - section: Reference
        contents:
          - reference.ipynb
          - reference/01_functions.ipynb
          - reference/02_losses.ipynb
          - reference/03_data.ipynb
          - reference/04_study.ipynb
          - reference/05_theory.ipynb
      - notation.ipynb
      - section: Theory
        contents:
          - theory/00_map.ipynb
          - theory/01_wishart.ipynb
          - theory/02_zonal.ipynb
          - theory/02a_zonal_tables.ipynb
          - theory/03_hciz.ipynb
          - theory/03a_product_formula.ipynb
          - theory/03b_product_error.ipynb
          - theory/04_likelihood.ipynb
          - theory/04a_critical_points.ipynb
          - theory/04b_newton.ipynb
          - theory/05_ordering.ipynb
      - section: The estimator
        contents:
          - core/01_spectrum.ipynb
          - core/02_operator.ipynb
          - core/03_shrinkage.ipynb
          - core/04_secular.ipynb
          - core/05_held_out.ipynb
          - core/06_cross_validation.ipynb
          - core/07_losses.ipynb
          - core/07a_matrices.ipynb
          - core/07b_loss_paths.ipynb
          - core/07c_one_norm.ipynb
          - core/08_bootstrap.ipynb
          - core/08a_resampling.ipynb
          - core/08b_divisor.ipynb
      - section: Ledoit and Wolf’s estimators
        contents:
          - core/10_marchenko_pastur.ipynb
          - core/11_quest.ipynb
          - core/12_quest_inverse.ipynb
          - core/13_nonlinear.ipynb
          - core/14_qis.ipynb
          - core/14a_full_rank.ipynb
      - section: Beyond the paper
        contents:
          - core/15_profile.ipynb
          - core/16_noise.ipynb
          - core/17_adaptive.ipynb
          - core/17a_ablation.ipynb
          - core/18_twins.ipynb
          - core/19_standardise.ipynb
          - core/19a_powers.ipynb
          - core/19b_scaled_operator.ipynb
      - section: Classes and tools
        contents:
          - estimators/00_api.ipynb
          - core/00_arguments.ipynb
          - estimators/01_validation.ipynb
          - estimators/02_base.ipynb
          - estimators/03_bm.ipynb
          - estimators/04_nonlinear.ipynb
          - estimators/05_adaptive.ipynb
          - estimators/06_discriminant.ipynb
          - estimators/07_datasets.ipynb
          - estimators/08_plots.ipynb
          - estimators/09_demo.ipynb
          - estimators/10_cli.ipynb
      - section: The simulation study
        contents:
          - study/00_scenarios.ipynb
          - study/01_contestants.ipynb
          - study/02_repetition.ipynb
          - study/03_checkpoints.ipynb
          - study/04_runner.ipynb
          - study/05_tables.ipynb
          - study/06_figures.ipynb
          - study/07_cli.ipynb
          - study/08_api.ipynb
      - section: Results
        contents:
          - results/01_simulation.ipynb
          - results/01a_disagreement.ipynb
          - results/02_kappa.ipynb
          - results/03_adaptive.ipynb
          - results/04_breast_cancer.ipynb
          - results/05_leukemia.ipynb
          - results/06_benchmark.ipynb
          - results/06a_benchmark_quest.ipynb
          - results/07_notes.ipynb
      - bibliography.ipynb
      - contributing.ipynb
