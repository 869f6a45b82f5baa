"""Documents of earlier formats, rewritten as the present format would have held them."""

from typing import Any

type Content = dict[str, Any]


def _name_earlier_defaults(call: Content, spec: Content) -> None:
    """A call lists only what differed from the defaults, and a regression's have changed."""
    given = call["given"]
    if given.get("formula") is None:
        return
    given.setdefault("family", "mpa")
    if given.get("shared") in (None, True):
        given["shared"] = "~ 1" if spec["shared"] else False


def _to_format_4(content: Content) -> None:
    """Format 4 added the share, and made it the default."""
    spec = content["results"]["spec"] if "results" in content else content["spec"]
    spec["share"] = False
    if content.get("call"):
        _name_earlier_defaults(content["call"], spec)


def upgraded(content: Content, number: int) -> Content:
    """Return the content of a saved fit or a posterior's specification, of format `number`."""
    if number < 4:
        _to_format_4(content)
    return content
