"""The Solara page. Its three parts are Vue templates, so that typing and dragging never wait for Python."""

import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import solara

from .form import Form
from .session import Session

START: dict[str, Any] = {}  # the server's `references` and `first` form
Event = Callable[[Any], None]


@solara.component_vue("controls.vue", vuetify=False)
def Controls(controls: Any, file: Any, event_change: Event, event_reset: Event, event_download: Event) -> None: ...


@solara.component_vue("sheet.vue", vuetify=False)
def Sheet(sheet: Any, pictures: Any, tab: str, event_open_model: Event) -> None: ...


@solara.component_vue("town.vue", vuetify=False)
def People(town: Any, frame: Any, event_act: Event) -> None: ...


@solara.component
def Page() -> None:
    parts, set_parts = solara.use_state(dict[str, Any]())
    lock = solara.use_memo(threading.RLock, [])

    def show(part: str, value: Any) -> None:
        changes = {part: value}
        if part == "town":
            changes = {"town": value["layout"], "frame": value["frame"]}
        elif part == "sheet":  # the last pictures stay until there are new ones
            pictures = value.pop("pictures")
            changes |= {} if pictures is None else {"pictures": pictures}
            changes |= {"town": None} if pictures == [] else {}
        with lock:
            set_parts(lambda before: before | changes)

    session = solara.use_memo(lambda: Session(START["references"], START["first"], show), [])

    def begin() -> Callable[[], None]:
        threading.Thread(target=session.open, args=[START["first"]], daemon=True).start()
        return session.close

    def clear_if_new(form: Form) -> None:
        if any(form[key] != session.job.form[key] for key in ("model", "tab")):
            session.close()
            show("pictures", [])
            show("town", {"layout": None, "frame": None})

    def change(form: Form) -> None:
        clear_if_new(form)
        session.change(form)

    def reset(form: Form) -> None:
        clear_if_new(form)
        session.open(form, reset=True)

    solara.use_effect(begin, [])
    solara.Title("opioidsim explorer")
    solara.Style(Path(__file__).with_name("page.css"))
    tab = session.job.form["tab"]
    with solara.Div(classes=["osim", f"osim-{tab}"]):
        Controls(
            controls=parts.get("controls"),
            file=parts.get("file"),
            event_change=change,
            event_reset=reset,
            event_download=session.download,
        )
        People(town=parts.get("town"), frame=parts.get("frame"), event_act=lambda press: session.job.act(*press))
        Sheet(
            sheet=parts.get("sheet"),
            pictures=parts.get("pictures", []),
            tab=tab,
            event_open_model=lambda name: reset(session.job.form | {"model": name}),
        )


@solara.component
def Layout(children: Sequence[Any] = ()) -> None:
    """In place of Solara's app bar."""
    solara.Div(children=list(children))
