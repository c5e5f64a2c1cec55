"""Two additions to Sphinx: equations that need no script, and links from public names."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform
from surface import public_objects

# Such as ENKF, pk.ENKF, or chaos.penkf(rain). A plain word needs its pk. or its brackets, since
# `fit` or `coverage` may as well be a key or a column.
_MENTION = re.compile(r"(?:pk\.)?(?P<name>[\w.]+)(?:\(.*\))?")


class LinkPublicNames(SphinxTransform):
    """Make each mention of a public name a link to its page."""

    default_priority = 500

    def apply(self, **options: Any) -> None:
        """Wrap the mentions of one page."""
        names = public_objects()
        for literal in list(self.document.findall(nodes.literal)):
            mention = _MENTION.fullmatch(literal.astext())
            if mention is None or mention["name"] not in names:
                continue
            is_plain_word = literal.astext().isalpha() and literal.astext().islower()
            in_link_or_title = nodes.reference | addnodes.pending_xref | nodes.title
            if is_plain_word or isinstance(literal.parent, in_link_or_title):
                continue
            target = f"pykalman900.{mention['name']}"
            link = addnodes.pending_xref(
                "", refdomain="py", reftype="obj", reftarget=target, refwarn=True
            )
            literal.replace_self(link)
            link.append(literal)


def _inline_math(writer: Any, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(convert(node.astext(), display="block"))
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    """Register both. Browsers draw MathML themselves, where MathJax would have to be fetched."""
    app.add_transform(LinkPublicNames)
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    return {"parallel_read_safe": True}
