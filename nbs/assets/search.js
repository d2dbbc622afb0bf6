// Quarto matches a query as one phrase. This ranks the records of tools/site/search.py word by word,
// and leaves to Quarto only the queries in which no word is found, which are usually misspelt.
(() => {
  // What a word earns, by where it is found. A name outweighs a heading, and a member that is asked
  // for with its owner outweighs the owner's own entry, whatever else that entry mentions.
  const WORTH = { exactName: 14, name: 12, owner: 10, partOfName: 4, heading: 6, title: 2, text: 3, code: 0.5 };
  // What a reader may type, and what the pages write.
  const ALSO = { kappa: "κ", lambda: "λ", sigma: "σ", tau: "τ", anomal: "outlier", novelt: "outlier", nan: "missing" };
  const stem = (word) => word.replace(/^(\p{L}{5,}?)(?:ations?|ing|ies|ous|ed|[sye])$/u, "$1");
  const bare = (name) => name.toLowerCase().replace(/_$/, "");

  function pattern(word) { // the start of a word, or of a part of a name with underscores
    const forms = [stem(word), ALSO[word] ?? ALSO[stem(word)]].filter(Boolean);
    return new RegExp(`(?<![\\p{L}\\d])(?:${forms.join("|")})`, "giu");
  }

  function worth(record, { typed, word, regex }, named) {
    const count = (text) => text.match(regex)?.length ?? 0;
    if (record.name === typed) return WORTH.exactName;
    if (record.name && bare(record.name) === word) return WORTH.name;
    if (named && record.owners.some((owner) => bare(owner) === word)) return WORTH.owner;
    const mentions = count(record.text);
    const heading = record.name
      ? WORTH.partOfName * bare(record.name).includes(stem(word))
      : WORTH.heading * Math.sign(count(record.section || record.title));
    const found = heading + WORTH.title * Math.sign(count(record.title)) + (WORTH.text * mentions) / (mentions + 1);
    return found || WORTH.code * Math.sign(count(record.code));
  }

  function rank(terms, records) {
    const table = records.map((record) => {
      const named = terms.some(({ word }) => record.name && bare(record.name).startsWith(word));
      return terms.map((term) => worth(record, term, named));
    });
    // A word that is on every page, such as "the", says little about any of them.
    const weights = terms.map((_, j) => Math.log((records.length + 1) / (table.filter((row) => row[j]).length + 1)));
    const total = (values) => values.reduce((sum, value, j) => sum + value * weights[j], 0);
    return table
      .map((row, i) => ({ record: records[i], score: total(row) * total(row.map(Math.sign)) }))
      .filter(({ score }) => score > 0)
      .sort((a, b) => b.score - a.score)
      .map(({ record }) => record);
  }

  const fuzzySearch = window.fuseSearch;
  window.fuseSearch = async (query, fuse, options) => {
    const words = new Set(query.match(/[\p{L}\d][\p{L}\d_]*/gu));
    const terms = [...words].map((typed) => ({ typed, word: bare(typed), regex: pattern(bare(typed)) }));
    const hits = rank(terms, fuse.getIndex().docs).slice(0, options.limit);
    if (!hits.length) return fuzzySearch(query, fuse, options);
    const longestFirst = [...terms].sort((a, b) => b.word.length - a.word.length);
    return hits.map(({ href, title, section, text, name }) => {
      // An entry of the reference is shown from its start, and other text from the word.
      const word = name ? undefined : longestFirst.map(({ regex }) => text.match(regex)?.[0]).find(Boolean);
      return {
        title,
        section,
        href: word ? href.replace("#", `?q=${encodeURIComponent(word)}#`) : href,
        text: word ? highlightMatch(word, text) : text.replace(/^(.{200}\S*) .*/, "$1…"),
      };
    });
  };
})();
