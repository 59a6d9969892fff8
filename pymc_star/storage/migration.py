"""The content of an older file, rewritten as the current format would hold it."""

from typing import Any


def migrate(content: dict[str, Any], version: int) -> dict[str, Any]:
    return _from_1(content) if version == 1 else content


def _from_1(content: dict[str, Any]) -> dict[str, Any]:
    content = content | {"data": _data_from_1(content["data"])}
    if content["kind"] == "fit":
        old = dict(content["estimate"])
        blocks = {"mean": old.pop("beta"), "sigma": old.pop("sigma"), "shape": old.pop("shape")}
        extra: dict[str, Any] = {
            "parameters": blocks,
            "replicates": [],
            "factors": None,
            "wide_root": None,
        }
        return content | {"estimate": old | extra}
    old = dict(content["draws"])
    blocks = {
        "mean": old.pop("beta"),
        "sigma": old.pop("sigma")[:, None],
        "shape": old.pop("shape"),
    }
    return content | {"draws": old | {"blocks": blocks, "effects": {}, "independence": None}}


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
        "y_min": 0.0,
        "groups": [],
        "outline": None,
        "design": old["design"] and {"kind": "SurveyDesign", "fields": old["design"]},
        "matrices": {"mean": old["X"]} | shift,
        "codes": {"recode": [], "missing": old["missing_codes"]},
    }
