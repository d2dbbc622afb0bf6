-- The part of Quarto's markup that the notebooks use: numbered equations, figures, tables and
-- theorems, @references to them and to sections, proofs and callouts. Also folded code cells.
local names = {
  eq = "Equation", fig = "Figure", tbl = "Table", thm = "Theorem", prp = "Proposition",
  lem = "Lemma", cor = "Corollary", def = "Definition", exm = "Example",
}
local count, labels = {}, {}
local html = FORMAT:match("html")

local function raw(text) return pandoc.RawBlock("html", text) end

-- Give the next number of its kind to an identifier such as fig-risk; nil for any other.
local function number(id)
  local kind = id:match("^(%a+)%-")
  if not names[kind] then return nil end
  if labels[id] then pandoc.log.warn("the label " .. id .. " is used twice") end
  count[kind] = (count[kind] or 0) + 1
  labels[id] = names[kind] .. "\u{a0}" .. count[kind]
  return count[kind]
end

local function caption(id, blocks)
  if not html then return end
  if #blocks == 0 then blocks:insert(pandoc.Plain({})) end
  blocks[1].content = { pandoc.Strong(labels[id] .. "."), pandoc.Space() } .. blocks[1].content
end

local function take_title(div)
  local first = div.content[1]
  if first and first.t == "Header" then return div.content:remove(1).content end
end

local function label_equations(inlines)
  for i = #inlines - 1, 1, -1 do
    if inlines[i].t == "Math" and inlines[i].mathtype == "DisplayMath" then
      local at = inlines[i + 1].t == "Str" and i + 1 or i + 2
      local id = inlines[at] and inlines[at].t == "Str" and inlines[at].text:match("^{#(eq%-.+)}$")
      if id then
        inlines[i] = pandoc.Span(inlines[i], { id = id, class = "equation" })
        inlines:remove(at)
      end
    end
  end
  return inlines
end

local function Span(span)
  local n = number(span.identifier)
  if n then span.content:insert(pandoc.Span("(" .. n .. ")", { class = "number" })) end
  return span
end

local function Captioned(block)
  if number(block.identifier) then caption(block.identifier, block.caption.long) end
  return block
end

local function Header(header)
  if header.identifier:match("^sec%-") then labels[header.identifier] = header.content end
end

local function fold(div, classes, summary, open)
  if not html then return div.content end
  local id = div.identifier ~= "" and ' id="' .. div.identifier .. '"' or ""
  local tag = '<details class="' .. classes .. '"' .. id .. (open and " open" or "") .. ">"
  local head = pandoc.Blocks({ raw(tag .. "<summary>"), pandoc.Plain(summary), raw("</summary>") })
  return head .. div.content .. pandoc.Blocks({ raw("</details>") })
end

local function Div(div)
  local id, class = div.identifier, div.classes[1] or ""
  local callout = class:match("^callout%-(%a+)$")
  if class == "fold" then
    return fold(div, "code", div.content:remove(1).content, div.classes:includes("open"))
  elseif callout then
    local title = take_title(div) or div.attributes.title or callout:gsub("^%l", string.upper)
    local collapse = div.attributes.collapse
    if collapse then return fold(div, callout, title, collapse == "false") end
    div.content:insert(1, pandoc.Div(pandoc.Plain(title), { class = "admonition-title" }))
    return pandoc.Div(div.content, { id = id, class = "admonition " .. callout })
  elseif class == "proof" or class == "remark" then
    local word = pandoc.Emph(class:gsub("^%l", string.upper) .. ".")
    if div.content[1].t ~= "Para" then div.content:insert(1, pandoc.Para({})) end
    div.content[1].content = { word, pandoc.Space() } .. div.content[1].content
  elseif id:match("^tbl%-") and number(id) then
    local last = div.content[#div.content]
    local text = pandoc.Blocks(last and last.t == "Para" and { div.content:remove() } or {})
    caption(id, text)
    div.content:insert(1, pandoc.Div(text, { class = "caption" }))
  elseif number(id) then
    local title, head = take_title(div), pandoc.Inlines(labels[id])
    if title then head = head .. pandoc.Inlines(" (") .. title .. pandoc.Inlines(")") end
    div.content:insert(1, pandoc.Para(pandoc.Strong(head)))
    div.classes:insert("theorem")
  end
  return div
end

local function Cite(cite)
  local links = pandoc.Inlines({})
  for i, citation in ipairs(cite.citations) do
    local id = citation.id:gsub("^%u", string.lower)
    if not labels[id] then return nil end -- left to citeproc, which reports an unknown key
    local text = labels[id]
    if citation.mode == "SuppressAuthor" and type(text) == "string" then text = text:match("%d+$") end
    if i > 1 then links:extend(pandoc.Inlines(", ")) end
    links:insert(pandoc.Link(text, "#" .. id))
  end
  return links
end

-- Markup that pandoc did not recognise would otherwise be printed, or dropped, in silence.
local function Str(str)
  if str.text:match("{#%a+%-") or str.text:match("^:::") or str.text:match("%$%$")
    or str.text:match("%$[\\%a]") then
    pandoc.log.warn("stray markup: " .. str.text)
  end
end

local function Raw(element)
  if element.format == "tex" then pandoc.log.warn("TeX outside dollar signs: " .. element.text) end
end

return {
  { Inlines = label_equations },
  { Span = Span, Figure = Captioned, Table = Captioned, Header = Header, Div = Div },
  { Cite = Cite },
  { Str = Str, RawInline = Raw, RawBlock = Raw },
}
