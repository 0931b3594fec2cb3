"""A Griffe extension that shows documentation which the source keeps outside of docstrings."""

import itertools
from typing import Any

import griffe


class NearbyText(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """The comment above a field or a constant documents it."""
        if attr.docstring or not attr.lineno or (attr.parent and attr.parent.is_function):
            return
        above = (line.strip() for line in reversed(attr.module.lines[: attr.lineno - 1]))
        comment = list(itertools.takewhile(lambda line: line.startswith("# "), above))
        if comment:
            text = "\n".join(line.removeprefix("# ") for line in reversed(comment))
            attr.docstring = griffe.Docstring(text, parent=attr)

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        """A model has a file of its own, whose docstring describes it."""
        module = cls.module
        named_alike = cls.name.lower() == module.name.replace("_", "")
        if named_alike and module.path.startswith("rppg_jax.models.") and module.docstring:
            texts = module.docstring.value.split("\n\n")
            own = cls.docstring.value if cls.docstring else ""
            if own[:6] == texts[0][:6]:  # Both open with the model's name: one summary is enough.
                texts[0], _blank, own = own.partition("\n\n")
            cls.docstring = griffe.Docstring("\n\n".join([*texts, own]), parent=cls)
