"""JSON Schemas of the file formats, for editors."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from ryu_vnf_app.formats.catalogue import CatalogueFile
from ryu_vnf_app.model import Front, Plan, Problem
from ryu_vnf_app.model.config import Config

FORMATS: dict[str, type[BaseModel]] = {
    "config": Config,
    "problem": Problem,
    "plan": Plan,
    "front": Front,
    "catalogue": CatalogueFile,
}


class _AsPeopleWrite(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        return {**super().str_schema(schema), "type": ["string", "number"]}  # `id: 7` is the name "7"

    def list_schema(self, schema: core_schema.ListSchema) -> JsonSchemaValue:
        found = super().list_schema(schema)
        lone_address = found["items"].get("format") == "ipv4"
        return {"anyOf": [found, found["items"]]} if lone_address else found


def json_schema(name: str) -> dict[str, Any]:
    schema = FORMATS[name].model_json_schema(schema_generator=_AsPeopleWrite)
    schema["properties"]["$schema"] = {"type": "string"}
    return {"$schema": _AsPeopleWrite.schema_dialect, **schema}
