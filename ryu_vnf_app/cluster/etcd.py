"""The few calls that a cluster makes to etcd, each to whichever member answers."""

from __future__ import annotations

import json
import re
import ssl
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from ryu_vnf_app.model.config import Cluster
from ryu_vnf_app.model.errors import InputError, RunError

try:
    import requests
    from etcd3gw.client import Etcd3Client
    from etcd3gw.exceptions import Etcd3Exception
    from etcd3gw.lease import Lease
except ImportError:
    raise InputError("`cluster` needs the etcd3gw package: pip install '.[cluster]' in a clone") from None

T = TypeVar("T")
_WRITE_S = 3  # a write waits for disks, and a login for a slow hash


class EtcdError(RunError):
    """No member did what was asked. A write may have been done all the same."""


class Stored(NamedTuple):
    value: bytes
    revision: int  # of its last change
    lease: int  # 0: none


class Etcd:
    """Keys are under /ryu-vnf-app/NAME/. A member that takes over `patience_s` for a read is passed over."""

    def __init__(self, settings: Cluster, patience_s: float = _WRITE_S) -> None:
        self._settings, self._patience_s = settings, patience_s
        self._prefix = f"/ryu-vnf-app/{settings.name}/"
        self._password = _read_password(settings)
        self._members = [(url, _client(url, settings)) for url in settings.etcd]

    def get(self, key: str) -> Stored | None:
        """Never stale: a member that is cut off from the majority does not answer."""
        found = self._ask(lambda client: client.get(self._prefix + key, metadata=True))
        return _stored(*found[0]) if found else None

    def get_many(self, *keys: str) -> list[Stored | None]:
        """As they all were at one moment."""

        def ask(client: Any) -> list[Stored | None]:
            steps = [{"request_range": {"key": self._key(key)}} for key in keys]
            answers = client.transaction({"compare": [], "success": steps})["responses"]
            found = (answer["response_range"].get("kvs") for answer in answers)
            return [_stored(b64decode(each[0].get("value", "")), each[0]) if each else None for each in found]

        return self._ask(ask)

    def get_all(self, folder: str) -> dict[str, Stored]:
        found = self._ask(lambda client: client.get_prefix(f"{self._prefix}{folder}/"))
        return {facts["key"].decode()[len(self._prefix) :]: _stored(value, facts) for value, facts in found}

    def change(
        self,
        unchanged: Mapping[str, int],
        put: Mapping[str, bytes],
        delete: Iterable[str] = (),
        leases: Mapping[str, int] | None = None,
    ) -> int:
        """All or nothing, if the `unchanged` keys still have these revisions (0: absent).

        Returns the new revision, or 0 if nothing was done.
        """
        compare = [
            {"key": self._key(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}
            for key, revision in unchanged.items()
        ]
        steps: list[dict[str, Any]] = [{"request_delete_range": {"key": self._key(key)}} for key in delete]
        for key, value in put.items():
            written = {"key": self._key(key), "value": b64encode(value).decode()}
            steps.append({"request_put": {**written, "lease": str((leases or {}).get(key, 0))}})
        answer = self._ask(
            lambda client: client.transaction({"compare": compare, "success": steps}), _WRITE_S
        )
        return int(answer["header"]["revision"]) if answer.get("succeeded") else 0

    def is_full(self) -> bool:
        """It then goes on with reads and renewals. It refuses even a write whose condition is false."""
        try:
            self.change({"origin": -1}, {"origin": b""})
        except EtcdError as error:
            if "database space exceeded" in str(error):
                return True
            raise
        return False

    def grant(self, seconds: int) -> tuple[int, int]:
        """A lease and its seconds. Those are more than were asked if etcd's own elections take longer."""

        def ask(client: Any) -> tuple[int, int]:
            answer = client.post(client.get_url("/lease/grant"), json={"TTL": seconds, "ID": 0})
            return int(answer["ID"]), int(answer["TTL"])

        return self._ask(ask, _WRITE_S)

    def renew(self, lease: int) -> bool:
        """Whether it was still there."""
        return bool(self._ask(lambda client: Lease(lease, client).refresh()) > 0)

    def seconds_left(self, lease: int) -> int:
        """Rounded down, and negative once it is gone."""

        def ask(client: Any) -> int:  # `Lease.ttl` fails on 0, which etcd leaves out
            return int(client.post(client.get_url("/kv/lease/timetolive"), json={"ID": lease}).get("TTL", 0))

        return self._ask(ask)

    def revoke(self, lease: int) -> None:
        """If that fails, it soon expires."""
        with suppress(EtcdError):
            self._ask(lambda client: Lease(lease, client).revoke())

    def _key(self, key: str) -> str:
        return b64encode((self._prefix + key).encode()).decode()

    def _ask(self, call: Callable[[Any], T], patience_s: float = 0) -> T:
        causes = []
        for url, client in list(self._members):
            try:
                answer = self._logged_in(client, call, max(patience_s, self._patience_s))
            except (Etcd3Exception, OSError, ValueError, LookupError, TypeError, AttributeError) as error:
                causes.append(f"{url}: {_cause(error)}")
                self._members.sort(key=lambda member: member[0] == url)  # to be asked last from now on
            else:
                return answer
        raise EtcdError(f"etcd cannot be used ({'; '.join(sorted(causes))})")

    def _logged_in(self, client: Any, call: Callable[[Any], T], patience_s: float) -> T:
        headers = client.session.headers
        if self._password is None or "Authorization" in headers:
            try:
                client.timeout = patience_s
                return call(client)
            except Etcd3Exception as error:  # a token expires, and a change of users may void it
                if self._password is None or not re.search("auth token|auth store", _cause(error)):
                    raise
        headers.pop("Authorization", None)
        client.timeout, login = _WRITE_S, {"name": self._settings.user, "password": self._password}
        headers["Authorization"] = client.post(client.get_url("/auth/authenticate"), json=login)["token"]
        client.timeout = patience_s
        return call(client)


def _stored(value: bytes, facts: Mapping[str, Any]) -> Stored:
    return Stored(value, int(facts["mod_revision"]), int(facts.get("lease", 0)))


def _cause(error: Exception) -> str:
    """Without the layers of the HTTP library."""
    if not isinstance(error, (Etcd3Exception, OSError)):
        return "its answer is not that of a working etcd 3.4 or later"
    text = str(getattr(error, "detail_text", None) or error)
    with suppress(ValueError, LookupError, TypeError):
        return str(json.loads(text)["message"])
    if "timed out" in text:
        return "no answer in time"
    inner = re.search(r"\[(?:Errno -?\d+|SSL[^\]]*)\] ([^'\"(]+)", text)
    return (inner[1] if inner else text).strip()[:200]


def _read_password(settings: Cluster) -> str | None:
    if settings.password_file is None:
        return None
    try:
        return settings.password_file.read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise InputError(f"cluster.password_file {settings.password_file} cannot be read: {cause}") from None


def _client(url: str, settings: Cluster) -> Any:
    session, parts = requests.Session(), urlsplit(url)
    session.trust_env = False  # no proxy may see the password, or stand between a leader and its lease
    context, files = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), f"{settings.ca}"
    try:
        if settings.ca is not None:
            context.load_verify_locations(settings.ca)
            session.verify = str(settings.ca)
        if settings.certificate is not None:
            files = f"{settings.certificate} and {settings.key}"
            context.load_cert_chain(settings.certificate, settings.key, password="")
            session.cert = str(settings.certificate), str(settings.key)
    except OSError as error:
        raise InputError(f"TLS for etcd cannot be set up from {files}: {error.strerror}") from None
    port = parts.port or (443 if parts.scheme == "https" else 80)
    client = Etcd3Client(parts.hostname or "", port, parts.scheme, api_path="/v3/")
    client.session = session
    return client
