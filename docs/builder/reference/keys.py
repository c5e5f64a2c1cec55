"""The reference of experiment files, from the schemas that check them."""

import inspect
import json
import re
from collections.abc import Iterator
from typing import Any

from numpydoc.docscrape import NumpyDocString
from sphinx.pycode import ModuleAnalyzer
from surface import public_objects

from builder.reference import markdown
from pykalman900.applications import KINDS
from pykalman900.experiment.reading import types_in
from pykalman900.experiment.settings import ExperimentFile, OutputSettings
from pykalman900.io.options import ReadingOptions, Section

_WORDS = {"string": "text", "boolean": "true or false", "number": "number", "integer": "integer"}
_LIMITS = {"minimum": "from", "exclusiveMinimum": "above", "maximum": "up to"}
_AS_GOOD_AS_NO_LIMIT = 1e15
_READING = "[settings for reading files](#reading-files)"


def page() -> Iterator[str]:
    """Yield a table for each section of each kind of model."""
    yield "# Experiment keys"
    yield (
        "An [experiment file](../experiments.md) is TOML, and `kind` under `[model]` decides\n"
        "which keys it has. Where a list is asked for, a single value mostly stands for a list of\n"
        "one. A key with no default here may be left out, and its meaning says what happens then."
    )
    yield "## Every kind"
    yield "### Top of the file"
    yield _table(ExperimentFile, list(ExperimentFile.model_fields))
    yield "### Reading files"
    yield (
        f"{inspect.getdoc(ReadingOptions)}\n"
        "They are keys under `[observations]`, keywords of `read_observations`, and\n"
        "`--set KEY=VALUE` of `inspect` and `analyse`."
    )
    yield _table(ReadingOptions, list(ReadingOptions.model_fields))
    yield "### Output"
    having = [
        name for name, kind in KINDS.items() if "output" in _sections(kind.application().schema)
    ]
    yield f"The section `[output]` is for the kinds {markdown.listed(having)}."
    yield _about(OutputSettings)
    yield _table(OutputSettings, list(OutputSettings.model_fields))

    for name, kind in KINDS.items():
        application = kind.application()
        yield f"## {name.capitalize()}"
        yield f'`kind = "{name}"`. `pykalman900 init {kind.starter} DIR` writes a file that runs.'
        yield from _section_parts(name, application.schema)


def _sections(schema: type[Section]) -> dict[str, type[Section]]:
    """The keys whose values are sections themselves, or lists or tables of those."""
    found = {}
    for key, field in schema.model_fields.items():
        for option in types_in(field.annotation):
            if isinstance(option, type(Section)):
                found[key] = option
    return found


def _section_parts(kind: str, schema: type[Section], path: str = "") -> Iterator[str]:
    sections = _sections(schema)
    for name in sorted(sections, key=lambda name: name != "model"):
        section = sections[name]
        if section in (OutputSettings, ReadingOptions):
            continue
        yield f"### {kind.capitalize()}: `{path}{name}`"
        keys = [key for key in section.model_fields if key not in _own_tables(section)]
        about = _about(section)
        if issubclass(section, ReadingOptions):
            keys = [key for key in keys if key not in ReadingOptions.model_fields]
            about += f" It also takes the {_READING}."
        if about:
            yield about.strip()
        yield _table(section, keys)
        yield from _section_parts(kind, section, f"{path}{name}.")


def _own_tables(section: type[Section]) -> list[str]:
    return [key for key, inner in _sections(section).items() if inner is not ReadingOptions]


def _about(section: type[Section]) -> str:
    """Its docstring, less a first sentence that only names the section."""
    text = markdown.from_docstring(inspect.getdoc(section))
    if text.startswith(("[[", "[parameters")):
        return re.sub(r"^\S+(?=\.)", r"`\g<0>`", text)
    return text.partition(". ")[2]


def _table(section: type[Section], keys: list[str]) -> str:
    properties = section.model_json_schema()["properties"]
    rows = []
    for key in keys:
        field = section.model_fields[key]
        default = "required" if field.is_required() else ""
        if not field.is_required() and field.default not in (None, [], {}):
            default = f"`{json.dumps(field.default)}`"
        values, choices = _values(properties[key]), list(dict.fromkeys(_choices(properties[key])))
        text = meaning(section, key)
        if len(choices) > 1:
            of_keys = "propertyNames" in json.dumps(properties[key])
            text += f" {'Its keys' if of_keys else 'The choices'} are {markdown.listed(choices)}."
        rows.append([f"`{key}`", values, default, text])
    if not any(default for _, _, default, _ in rows):
        rows = [[key, values, text] for key, values, _, text in rows]
        return markdown.table(["Key", "Value", "Meaning"], rows)
    return markdown.table(["Key", "Value", "Default", "Meaning"], rows)


def meaning(section: type[Section], key: str) -> str:
    """Return a key's docstring, or that of the argument which it stands for."""
    for base in section.__mro__:
        if base.__module__.startswith("pykalman900"):
            docstrings = ModuleAnalyzer.for_module(base.__module__).find_attr_docs()
            if (base.__name__, key) in docstrings:
                return markdown.from_docstring(" ".join(docstrings[base.__name__, key]))
    for name in re.findall(r"``(\w+)``", section.__doc__):
        for parameter in NumpyDocString(inspect.getdoc(public_objects()[name]))["Parameters"]:
            if key in parameter.name.split(", "):
                return markdown.from_docstring(" ".join(parameter.desc))
    raise LookupError(f"{key} of {section.__name__} needs a docstring.")


def _values(schema: dict[str, Any]) -> str:
    """A JSON schema in words."""
    if "anyOf" in schema:
        forms = [_values(form) for form in schema["anyOf"] if form.get("type") != "null"]
        return ", or ".join(dict.fromkeys(forms))
    if "const" in schema:
        return f"`{json.dumps(schema['const'])}`"
    if "enum" in schema:
        return "choice"
    if "$ref" in schema or schema["type"] == "object":
        return "table"
    if schema["type"] == "array":
        return "list"
    if schema.get("format") == "date-time":
        return "date or time"
    limits = {
        words: f"{schema[name]:,.10g}"
        for name, words in _LIMITS.items()
        if name in schema and schema[name] < _AS_GOOD_AS_NO_LIMIT
    }
    phrases = [f"{words} {limit}" for words, limit in limits.items()]
    return " ".join([_WORDS[schema["type"]], *phrases])


def _choices(schema: dict[str, Any]) -> Iterator[str]:
    yield from map(json.dumps, schema.get("enum", []))
    inner = [*schema.get("anyOf", []), schema.get("items"), schema.get("propertyNames")]
    for form in filter(None, inner):
        yield from _choices(form)
