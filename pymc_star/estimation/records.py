"""Families as the plain data that a saved file holds."""

from dataclasses import asdict
from typing import Any

from pymc_star.estimation.families import BoxCoxFamily, Family
from pymc_star.estimation.joint_family import JointFamily
from pymc_star.storage.records import transformation_from, transformation_record


def family_record(family: Family) -> dict[str, Any]:
    if isinstance(family, JointFamily):
        return {"kind": "joint", "fields": asdict(family)}
    if isinstance(family, BoxCoxFamily):
        return {"kind": "box-cox", "pivot": family.pivot}
    return {"kind": "fixed", "g": transformation_record(family.g)}


def family_from(record: dict[str, Any]) -> Family:
    if record["kind"] == "joint":
        return JointFamily(**record["fields"])
    if record["kind"] == "box-cox":
        return BoxCoxFamily(record["pivot"])
    return Family(transformation_from(record["g"]))
