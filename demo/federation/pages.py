"""What a person can read, follow and fill in on one of the gateway's pages."""

from dataclasses import dataclass, field
from html.parser import HTMLParser

from yarl import URL

from demo.processes import DemoError


@dataclass
class Form:
    """A form, or one section of it."""

    action: URL
    heading: str = ""
    hidden: dict[str, str] = field(default_factory=dict)
    boxes: dict[str, bool] = field(default_factory=dict)
    """Whether each checkbox is ticked, by its value."""


class Page(HTMLParser):
    def __init__(self, address: URL, html: str) -> None:
        super().__init__()
        self.address = address
        self.text = ""
        self.forms: list[Form] = []
        self.links: dict[str, URL] = {}
        self._form: Form | None = None
        self._href = ""
        self._action = address
        # Where in the text each open element began.
        self._starts: dict[str, int] = {}
        self.feed(html.partition("<main>")[2] or html)
        self.text = " ".join(self.text.split())

    def form(self, action: str, **hidden: str) -> Form:
        for form in self.forms:
            if form.action.name == action and hidden.items() <= form.hidden.items():
                return form
        raise DemoError(f"{self.address.with_query(None)} has no form for {action} {hidden}. It says: {self.text}")

    def link(self, label: str) -> URL:
        if label not in self.links:
            raise DemoError(f"{self.address.with_query(None)} has no link {label!r}. It says: {self.text}")
        return self.links[label]

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        self._starts[tag] = len(self.text)
        if tag in ("form", "section"):
            self._action = self.address.join(URL(given["action"])) if tag == "form" else self._action
            self._form = Form(self._action)
            self.forms.append(self._form)
        elif tag == "a":
            self._href = given["href"]
        elif self._form and given.get("type") == "hidden":
            self._form.hidden[given["name"]] = given["value"]
        elif self._form and given.get("type") == "checkbox":
            self._form.boxes[given["value"]] = "checked" in given

    def handle_endtag(self, tag: str) -> None:
        inside = self.text[self._starts.get(tag, 0) :].strip()
        if tag == "form":
            self._form = None
        elif tag == "a":
            self.links[inside] = self.address.join(URL(self._href, encoded=True))
        elif tag == "h2" and self._form:
            self._form.heading = inside

    def handle_data(self, data: str) -> None:
        self.text += data
