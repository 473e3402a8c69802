"""The `cluster` section: several controllers, of which etcd picks the one that leads."""

from __future__ import annotations

from pathlib import Path
from typing import Optional
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.errors import FieldError


def _is_web_address(text: str, with_path: bool) -> bool:
    try:
        parts = urlsplit(text)
        plain = parts.username is None and parts.port != 0 and not (parts.query or parts.fragment)
    except ValueError:
        return False
    named = parts.scheme in ("http", "https") and bool(parts.hostname) and text.isprintable()
    return named and plain and " " not in text and (with_path or parts.path in ("", "/"))


class Cluster(Record):
    etcd: list[str] = Field(min_length=1, description="The client URLs of its members.")
    name: str = Field(pattern=r"^[A-Za-z0-9_.-]{1,100}$", description="The same on all its controllers.")
    url: Optional[str] = Field(None, description="Where operators reach this controller's API.")
    lease_s: float = Field(1.5, gt=1, le=60, description="A leader that is silent for this long is replaced.")
    ca: Optional[Path] = Field(None, description="Signs etcd's certificates. Absent: a public authority.")
    certificate: Optional[Path] = Field(None, description="This controller's, if etcd asks for one.")
    key: Optional[Path] = None
    user: Optional[str] = Field(None, min_length=1)
    password_file: Optional[Path] = None
    accept_generation: Optional[int] = Field(
        None, ge=0, description="Lead although the changes up to this generation are lost."
    )

    @model_validator(mode="after")
    def _check_cluster(self) -> Cluster:
        for index, member in enumerate(self.etcd):
            if not _is_web_address(member, with_path=False):
                raise FieldError("write a member of etcd as http://HOST:2379 or https://...", "etcd", index)
            if (self.ca or self.certificate) and urlsplit(member).scheme != "https":
                raise FieldError("with `ca` or `certificate`, every member needs https://", "etcd", index)
        if self.url is not None and not _is_web_address(self.url, with_path=True):
            raise FieldError("write it as http://HOST:8780", "url")
        for one, other in (("certificate", "key"), ("user", "password_file")):
            if (getattr(self, one) is None) != (getattr(self, other) is None):
                raise FieldError(f"`{one}` and `{other}` go together", one if getattr(self, one) else other)
        return self
