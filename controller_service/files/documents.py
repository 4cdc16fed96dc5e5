"""Parse TOML, JSON or YAML into plain values."""

import datetime
import json
import re
import tomllib
from pathlib import Path
from typing import Any, ClassVar

import yaml

from controller_service.errors import InputError
from controller_service.files.sizes import check_document, check_text
from controller_service.files.source import mistake, quoted

FORMATS = {".toml": "TOML", ".json": "JSON", ".yaml": "YAML", ".yml": "YAML"}
_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """Numbers as YAML 1.2 has them. In 1.1, 1e-3 is text, 010 is eight and 1:30 is ninety."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [(tag, form) for tag, form in forms if tag.removeprefix(_TAG) in ("bool", "null", "merge")]
        for first, forms in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        # Checked before merges are expanded, because a key may override a merged one.
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="a key must be a name", problem_mark=key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{quoted(key.value)} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
            if key.tag != _TAG + "merge":
                key.tag = _TAG + "str"
        return node


_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_FLOAT = rf"[-+]?(?:(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|\.inf|\.nan)$"
_Loader.add_implicit_resolver(_TAG + "int", re.compile(rf"[-+]?{_DIGITS}$"), list("-+0123456789"))
_Loader.add_implicit_resolver(_TAG + "float", re.compile(_FLOAT, re.IGNORECASE), list("-+.0123456789"))
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))


def parse_document(path: Path, text: str, language: str) -> dict[str, Any]:
    check_text(path, text)
    try:
        check_document(path, parsed := _parse(path, text, language))
        document = _plain(path, parsed)
    except InputError:
        raise
    except RecursionError:
        raise mistake(path, "is nested too deeply, or contains itself; write the values out") from None
    except Exception as error:  # the parsers let built-in errors through, as for `!!float x`
        raise mistake(path, f"a value cannot be read as {language} ({str(error)[:100]}); correct it") from None
    if not isinstance(document, dict) or not document:
        raise mistake(path, "holds no settings; a config is a mapping with at least plant.A and plant.B")
    return document


def _parse(path: Path, text: str, language: str) -> Any:
    line: int | None
    try:
        if language == "TOML":
            return tomllib.loads(text)
        if language == "JSON":
            document = json.loads(text)
            _refuse_duplicates(path, text)
            return document
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
        if len(documents) > 1:
            raise mistake(path, "holds several YAML documents; keep one config in a file")
        return documents[0] if documents else None
    except json.JSONDecodeError as error:
        cause, line = error.msg, error.lineno
    except tomllib.TOMLDecodeError as error:
        cause, _, where = str(error).rpartition(" (at ")
        line = int(found[1]) if (found := re.match(r"line (\d+)", where)) else text.rstrip().count("\n") + 1
    except yaml.MarkedYAMLError as error:
        cause, line = str(error.problem), error.problem_mark.line + 1 if error.problem_mark else None
    except yaml.reader.ReaderError as error:
        cause, line = "it has a control character", text.count("\n", 0, error.position) + 1
    raise mistake(path, f"not valid {language}: {cause}; {_mend(text, line or 1, language)}", line)


def _mend(text: str, number: int, language: str) -> str:
    # A parser may notice a fault one line late.
    nearby = text.split("\n")[max(number - 2, 0) : number]
    line = "".join(nearby[-1:]).strip()
    if re.search("[“”‘’]", line):
        return "replace the curly quotation marks with straight ones"
    if "\xa0" in "".join(nearby):
        return "replace the no-break spaces here or on the line above with plain ones"
    if language == "YAML" and "\t" in "".join(nearby):
        return "use spaces in place of tabs"
    if language != "YAML" and re.search(r"[=:]\s*\[[^\]\"]*\d(?:;| +[-\d])", line):
        return 'put a MATLAB-style matrix in quotation marks, as in "[1 0; 0 1]"'
    if language == "JSON" and (line.startswith(("]", "}")) or re.search(r"//|/\*|#|,\s*[\]}]", line)):
        return "check the brackets, and remove any comment or comma after a last entry"
    return f"correct {quoted(line)}" if line else "complete the file"


def _refuse_duplicates(path: Path, text: str) -> None:
    """Scan valid JSON for a repeated key. The parser's own hook could find one, but not its line."""
    scopes: list[set[str]] = []
    for token in re.finditer(r'("(?:[^"\\]|\\.)*")(\s*:)?|[{}]', text):
        if token[0] == "{":
            scopes.append(set())
        elif token[0] == "}":
            scopes.pop()
        elif token[2]:
            key = json.loads(token[1])
            if key in scopes[-1]:
                raise mistake(path, f"{quoted(key)} is given twice; keep one", text.count("\n", 0, token.start()) + 1)
            scopes[-1].add(key)


def _plain(path: Path, document: Any) -> Any:
    """A copy that shares nothing, and holds only what JSON and msgpack can."""

    def copy(value: Any) -> Any:
        match value:
            case dict():
                return {copy(key): copy(item) for key, item in value.items()}
            case list():
                return [copy(item) for item in value]
            case str():
                return value.encode().decode()  # refuses a lone surrogate
            case int() if abs(value) >= 2**63:
                return float(value)
            case int() | float() | None:
                return value
            case datetime.date() | datetime.time():
                return value.isoformat()
        raise mistake(path, f"holds a value of type {type(value).__name__}; use numbers, text, lists and mappings")

    return copy(document)
