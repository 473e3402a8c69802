"""GraphML, read with Expat because that gives line numbers and can refuse entities."""

from __future__ import annotations

from dataclasses import dataclass, field
from xml.parsers import expat

from ryu_vnf_app.formats.network import RawNetwork
from ryu_vnf_app.formats.text import MAX_DEPTH, TOO_DEEP, Source


@dataclass
class _Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list[_Element] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def find(self, tag: str) -> list[_Element]:
        return [child for child in self.children if child.tag == tag]


def read_graphml(source: Source) -> RawNetwork:
    root = _parse(source)
    if root.tag != "graphml":
        hint = "; of SNDlib's formats, use the native one" if root.tag == "network" else ""
        raise source.error(f"this is XML, but not GraphML: it starts with <{root.tag}>{hint}", root.line)
    graphs = root.find("graph")
    if len(graphs) != 1:
        raise source.error(f"expected one <graph>, found {len(graphs)}", (graphs[1] if graphs else root).line)

    def required(element: _Element, name: str) -> str:
        if name not in element.attributes:
            raise source.error(f"this <{element.tag}> has no `{name}`", element.line)
        return element.attributes[name]

    names = {}
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
    for key in root.find("key"):
        name = names[required(key, "id")] = key.attributes.get("attr.name", "").lower()
        for tag, values in defaults.items():
            if key.attributes.get("for", "all") in (tag, "all"):
                values.update((name, default.text) for default in key.find("default"))

    def data(element: _Element) -> dict[str, str]:
        keys = [(required(item, "key"), item.text) for item in element.find("data")]
        return {**defaults[element.tag], **{names.get(key) or key.lower(): text for key, text in keys}}

    network = RawNetwork(source, directed=graphs[0].attributes.get("edgedefault") == "directed")
    for node in graphs[0].find("node"):
        if node.find("graph"):
            raise source.error("a graph inside a node is not supported", node.line)
        network.add_node(required(node, "id"), data(node), node.line)
    for edge in graphs[0].find("edge"):
        network.add_link(required(edge, "source"), required(edge, "target"), data(edge), edge.line)
    return network


def _parse(source: Source) -> _Element:
    text = source.text.lstrip()  # XML allows nothing before its declaration
    skipped = source.line_at(len(source.text) - len(text)) - 1
    parser = expat.ParserCreate()
    top = _Element("", {}, 1)
    open_elements = [top]

    def start(tag: str, attributes: dict[str, str]) -> None:
        line = parser.CurrentLineNumber + skipped
        if len(open_elements) > MAX_DEPTH:
            raise source.error(TOO_DEEP, line)
        tidy = {name.lower(): value.strip() for name, value in attributes.items()}
        element = _Element(tag.rpartition(":")[2].lower(), tidy, line)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(*_: object) -> None:
        raise source.error("XML entities may not be declared", parser.CurrentLineNumber + skipped)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.CharacterDataHandler = lambda piece: open_elements[-1].pieces.append(piece)
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"bad XML at column {error.offset + 1}: {expat.ErrorString(error.code)}"
        raise source.error(cause, error.lineno + skipped) from None
    return top.children[0]
