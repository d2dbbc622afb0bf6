-- The front page as a README: a title, links that work in the repository, plain figures.
function Link(link)
  if not link.target:match("^%a+:") and not link.target:match("^#") then
    link.target = "nbs/" .. link.target:gsub("#.*", "")
  end
  return link
end

function Figure(figure)
  return { pandoc.Para(figure.content[1].content), pandoc.Para(figure.caption.long[1].content) }
end

function CodeBlock(block)
  return pandoc.CodeBlock(block.text, { class = block.classes[1] })
end

function Pandoc(document)
  local meta = document.meta
  local head = pandoc.Blocks({ pandoc.Header(1, meta.title), pandoc.Para(meta.description) })
  return pandoc.Pandoc(head .. document.blocks)
end
