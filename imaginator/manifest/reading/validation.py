"""From bytes to a document that a schema has checked. It is slow to import, so its results are remembered."""

import functools
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jsonschema import Draft202012Validator, ValidationError, validators

from imaginator.errors import UsageError
from imaginator.manifest.names import closest, did_you_mean, one_slip_from
from imaginator.manifest.publish_layouts import LAYOUTS
from imaginator.manifest.reading.formats import FORMATS, DoubtfulValueError
from imaginator.manifest.reading.json_syntax import COMMENT_MARKS, parse_json
from imaginator.manifest.reading.nodes import (
    MAX_FINDINGS,
    DocumentFault,
    SyntaxNode,
    first_findings,
    number_of,
)
from imaginator.manifest.reading.text import ReadError, decode, to_utf8
from imaginator.quoting import quoted

_SCHEMAS = Path(__file__).parent.parent / "schemas"
_TYPE_NAMES = {
    "boolean": "true or false",
    "string": "text",
    "integer": "a whole number",
    "number": "a number",
    "array": "a list",
    "object": "a mapping",
    "null": "nothing",
}
_PROSE = ("description", "examples")
_WRONG = object()
Schema = Mapping[str, Any]
Lines = tuple[int, dict[str, "Lines"]]
"""A value's line, and those of its members by key or index."""

_TRIMMED_FORMATS = ("account", "identifier", "mode", "name")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_document(data: bytes, schema_name: str, syntax: str) -> dict[str, Any]:
    """`syntax` is json, yaml or either. The value is None where nothing of the file can be used."""
    schema = load_schema(schema_name)
    try:
        is_json = syntax == "json" or (syntax == "either" and _starts_as_json(data))
        node = parse_json(decode(data, COMMENT_MARKS)) if is_json else _parse_yaml(data)
    except ReadError as error:
        return {"value": None, "findings": [DocumentFault(error.line, error.message, error.hint)]}
    if node.value is None:
        node = SyntaxNode(1, [] if "array" in types_of(schema) else ())
    findings: list[DocumentFault] = []
    value, lines = normalise(node, schema, findings)
    value = validate(value, lines, schema, findings)
    keeps_unknown = schema.get("additionalProperties") is True
    unknown = [key for key in value or () if keeps_unknown and key not in schema["properties"]]
    return {
        "value": value,
        "lines": lines,
        "is_json": is_json,
        "unknown": unknown,
        "findings": first_findings(findings),
    }


def _starts_as_json(data: bytes) -> bool:
    return re.match(rb"(?:\s++|(?:#|//|!)[^\r\n]*+)*+\{", to_utf8(data)) is not None


def _parse_yaml(data: bytes) -> SyntaxNode:
    # YAML is almost a superset of JSON, but lacks its comments and its escapes of surrogate pairs.
    if _starts_as_json(data):
        try:
            return parse_json(decode(data, ("#", "//")), keep_spelling=True)
        except ReadError:
            if re.search(rb"(?m)^[ \t]*//", to_utf8(data)):
                raise
    from imaginator.manifest.reading.yaml_syntax import parse_yaml

    return parse_yaml(decode(data))


@functools.cache
def load_schema(name: str) -> Schema:
    """The schema with each `$ref` replaced by what it names, so that it stands alone."""
    schema: Schema = json.loads((_SCHEMAS / f"{name}.json").read_bytes(), object_hook=_inline)
    return schema


def _inline(schema: dict[str, Any]) -> dict[str, Any]:
    if "allOf" in schema:
        return _with_keys_of_cases(_with_layouts(schema))
    if "$ref" not in schema:
        return schema
    file, _, pointer = schema.pop("$ref").partition("#")
    target = load_schema(file.removesuffix(".json"))
    for key in pointer.split("/")[1:]:
        target = target[key]
    return {key: value for key, value in target.items() if key != "$schema"} | schema


def _with_layouts(target: dict[str, Any]) -> dict[str, Any]:
    """Only a publishing target has cases. Its file leaves them to the table of layouts."""
    for name in LAYOUTS:
        condition = {"properties": {"Layout": {"const": name}}, "required": ["Layout"]}
        target["allOf"].append({"if": condition, "then": _inline({"$ref": f"target-{name}.json"})})
        target["properties"]["Layout"]["enum"].append(name)
    return target


def _with_keys_of_cases(schema: dict[str, Any]) -> dict[str, Any]:
    """Spelling is settled before the case is known, by what all the cases that have a key say of it."""
    keys: dict[str, Any] = {}
    for case in schema["allOf"]:
        for key, member in case["then"]["properties"].items():
            first = keys.get(key, member)
            keys[key] = {word: it for word, it in first.items() if word in _PROSE or member.get(word) == it}
    return schema | {"properties": schema["properties"] | keys | schema["properties"]}


def faults_of(value: Any, schema: Schema, name: str) -> list[str]:
    """For a value that comes from no file, and so has no lines."""
    named = {"properties": {name: schema}}
    return [_wording(error)[0] for error in _Validator(named).iter_errors({name: value})]


def validate(value: Any, lines: Lines, schema: Schema, findings: list[DocumentFault]) -> Any:
    """Returns the valid part: all that is left has the right type, but a required key may be missing."""
    wrong: list[list[Any]] = []
    seen = set()
    for error in _Validator(schema).iter_errors(value):
        path = [*error.absolute_path, *([error.instance] if _is_about_key(error) else [])]
        if (fault := (*path, error.message)) in seen:  # A key of a case is checked twice.
            continue
        seen.add(fault)
        doubtful = isinstance(error.cause, DoubtfulValueError)
        findings.append(DocumentFault(_lines_at(lines, path)[0], *_wording(error), warning=doubtful))
        if not doubtful and error.validator != "required":
            wrong.append(path)
    if [] in wrong:
        return None
    for path in sorted(wrong, key=len, reverse=True):
        functools.reduce(lambda parent, key: parent[key], path[:-1], value)[path[-1]] = _WRONG
        if isinstance(path[-1], int):  # The items that are left must stay in step with their lines.
            _lines_at(lines, path[:-1])[1].pop(str(path[-1]), None)
    return _without_wrong(value) if wrong else value


def _check_format(validator: Any, name: str, instance: Any, schema: Schema) -> Iterator[ValidationError]:
    if any(validator.is_type(instance, kind) for kind in types_of(schema)):
        try:
            FORMATS[name](instance)
        except UsageError as error:
            yield ValidationError(error.message, cause=error)


def _check_required(validator: Any, keys: list[str], instance: Any, _: Schema) -> Iterator[ValidationError]:
    """Unlike jsonschema's own, the message is the bare key."""
    if validator.is_type(instance, "object"):
        yield from (ValidationError(key) for key in keys if key not in instance)


def _check_others(validator: Any, others: Any, instance: Any, schema: Schema) -> Iterator[ValidationError]:
    """Normalising has dropped the unknown keys, so these are keys of another case. Each gets its error."""
    if others is not False:
        yield from Draft202012Validator.VALIDATORS["additionalProperties"](
            validator, others, instance, schema
        )
    elif validator.is_type(instance, "object"):
        yield from (ValidationError(key, path=[key]) for key in instance if key not in schema["properties"])


_Validator = validators.extend(  # type: ignore[no-untyped-call]
    Draft202012Validator,
    {"format": _check_format, "required": _check_required, "additionalProperties": _check_others},
)


def _is_about_key(error: ValidationError) -> bool:
    return list(error.absolute_schema_path)[-2:-1] == ["propertyNames"]


def _wording(error: Any) -> tuple[str, str | None]:
    keys = [key for key in error.absolute_path if isinstance(key, str)]
    name = ".".join(key if key.isidentifier() and len(key) < 80 else quoted(key) for key in keys)
    is_item = bool(error.absolute_path) and isinstance(error.absolute_path[-1], int)
    subject = f"an item of {name or 'the list'}" if is_item else name or "the file"
    if isinstance(error.cause, UsageError):
        return f"{name}: {error.message}", error.cause.hint
    if error.validator == "required":
        return f"{subject} has no {error.message}", _example(error.schema["properties"][error.message])
    if error.validator == "additionalProperties":
        return f"{subject} does not belong here", f"the keys here are {', '.join(error.schema['properties'])}"
    if error.validator == "type":
        return _type_wording(subject, error.instance, error.schema)
    if error.validator == "enum":
        return (
            f"{subject} cannot be {quoted(str(error.instance))}",
            f"use {' or '.join(error.validator_value)}",
        )
    if error.validator == "minimum":
        return f"{subject} is too small", f"give at least {error.validator_value}"
    if error.validator == "maximum":
        return f"{subject} is too large", f"give at most {error.validator_value}"
    if error.validator in ("minItems", "minLength"):
        return f"{subject} is empty", _example(error.schema)
    return f"{subject} is not valid", _example(error.schema)


def _type_wording(subject: str, instance: Any, schema: Schema) -> tuple[str, str | None]:
    types = types_of(schema)
    found = next(kind for kind in _TYPE_NAMES if Draft202012Validator.TYPE_CHECKER.is_type(instance, kind))
    hint = _example(schema)
    if types == ["string"] and found in ("integer", "number", "boolean"):
        hint = f"put it in quotes; {hint}" if hint else "put it in quotes"
    elif "string" in types and found == "object":
        hint = "put text that holds a colon in quotes"
    elif found == "string" and types == ["boolean"]:
        hint = "write true or false, without quotes"
    elif types == ["array"] and not hint:
        hint = "put it in square brackets"
    wanted = " or ".join(_TYPE_NAMES[kind] for kind in types)
    return f"{subject} must be {wanted}, not {_TYPE_NAMES[found]}", hint or f"give {wanted}, or remove it"


def _example(schema: Schema) -> str | None:
    return f"for example: {json.dumps(schema['examples'][0])}" if "examples" in schema else None


def _lines_at(lines: Lines, path: list[Any]) -> Lines:
    for key in path:
        lines = lines[1][str(key)]
    return lines


def _without_wrong(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_wrong(member) for key, member in value.items() if member is not _WRONG}
    if isinstance(value, list):
        return [_without_wrong(item) for item in value if item is not _WRONG]
    return value


def types_of(schema: Schema) -> list[str]:
    types = schema.get("type", [])
    return [types] if isinstance(types, str) else list(types)


def normalise(node: SyntaxNode, schema: Schema, findings: list[DocumentFault]) -> tuple[Any, Lines]:
    if isinstance(node.value, tuple):
        return _mapping(node, schema, findings)
    if isinstance(node.value, list):
        items = [normalise(item, schema.get("items", {}), findings) for item in node.value]
        lines = {str(index): item_lines for index, (_, item_lines) in enumerate(items)}
        return [value for value, _ in items], (node.line, lines)
    return _scalar(node, schema), (node.line, {})


def _scalar(node: SyntaxNode, schema: Schema) -> Any:
    types = types_of(schema)
    text = node.spelling if node.spelling and types else node.value
    if not isinstance(text, str):
        return text
    word = text.strip()
    if "boolean" in types and node.spelling:
        return _BOOLEANS.get(word.lower(), text)
    if {"integer", "number"} & {*types} and (number := number_of(word)) is not None:
        return number
    if word.lower() in schema.get("enum", ()):
        return word.lower()
    return word if schema.get("format") in _TRIMMED_FORMATS else text


def _mapping(node: SyntaxNode, schema: Schema, findings: list[DocumentFault]) -> tuple[Any, Lines]:
    properties = schema.get("properties", {})
    others = schema.get("additionalProperties")
    proper_keys = {key.lower(): key for key in properties}
    value: dict[str, Any] = {}
    lines: dict[str, Lines] = {}
    seen: dict[str, SyntaxNode] = {}
    for written, member in node.value:
        key = proper_keys.get(written.strip().lower(), written)
        member_schema = properties.get(key, others if isinstance(others, dict) else {})
        if key in seen:
            # Repeating a key that means nothing here, such as "Comment", is a habit of JSON's authors.
            message = f"{quoted(written)} is given twice, first on line {seen[key].line}"
            findings.append(
                DocumentFault(member.line, message, "keep one of them", warning=not member_schema)
            )
        seen[key] = member
        if properties and key not in properties:
            findings += _unknown_key(member.line, key, schema, guess=len(findings) < MAX_FINDINGS)
            if others is not True:
                continue
        if member.spelling == "" and not properties and "object" in types_of(member_schema):
            member = SyntaxNode(member.line, ())  # `name:` with nothing below it still defines the name.
        if member.value is not None or not schema:
            value[key], lines[key] = normalise(member, member_schema, findings)
    return value, (node.line, lines)


def _unknown_key(line: int, key: str, schema: Schema, *, guess: bool) -> list[DocumentFault]:
    """`additionalProperties` false refuses it, true keeps it, and without either it is dropped."""
    others, known = schema.get("additionalProperties"), schema["properties"]
    if others is True:
        hint = did_you_mean(one_slip_from(key, known))
        return (
            [DocumentFault(line, f"the key {quoted(key)} has no effect", hint, warning=True)] if hint else []
        )
    hint = did_you_mean(closest(key, known) if guess else None) or f"the keys here are {', '.join(known)}"
    return [DocumentFault(line, f"unknown key {quoted(key)}", hint, warning=others is None)]
