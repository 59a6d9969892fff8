"""The content of an older file, rewritten as the current format would hold it."""

from typing import Any


def migrate(content: dict[str, Any], version: int) -> dict[str, Any]:
    return _from_1(content) if version == 1 else content


def _from_1(content: dict[str, Any]) -> dict[str, Any]:
    return content | {"data": _data_from_1(content["data"])}


def _data_from_1(old: dict[str, Any]) -> dict[str, Any]:
    encoder = old["encoder"]
    source = {"kind": encoder["kind"], "encoders": {"mean": encoder}}
    if encoder["kind"] == "arrays":
        source["fields"] = {name: encoder[name] for name in ("response", "labels", "width")}
    else:
        source |= {name: encoder[name] for name in ("header", "constants", "rows")}
        source |= {"texts": {"mean": encoder["text"]}, "counts_flags": False}
        source |= dict.fromkeys(("calls", "factor_levels", "levels"))
    shift = {} if old["offset"] is None else {"shift": old["offset"][:, None]}
    return old | {
        "source": source,
        "matrices": {"mean": old["X"]} | shift,
        "codes": {"recode": [], "missing": old["missing_codes"]},
    }
