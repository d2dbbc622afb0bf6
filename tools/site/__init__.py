"""Render the notebooks as a web site without Quarto.

Each page passes through nbdev's documentation processors (`notebook`, with ours in `processors`),
then pandoc (`convert`, with `quarto.lua`), and is dressed in Material for MkDocs (`theme`).
`build` runs these steps and follows every link. No cell is run: outputs are the stored ones.
"""
