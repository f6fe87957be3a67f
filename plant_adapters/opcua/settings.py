"""The [opcua] table of the service file, and node ids."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlparse

from pydantic import AfterValidator, model_validator

from ...common.settings import Positive, Table

NODE_ID = re.compile(
    r"(?:ns=(?P<index>\d{1,5});|nsu=(?P<uri>.+?);)?(?P<local>i=\d{1,10}|s=.*\S|g=[0-9a-fA-F-]{36}|b=\S+)", re.DOTALL
)
_ELEMENT = re.compile(r"(?P<array>.+)\[(?P<element>0|[1-9]\d{0,8})\]", re.DOTALL)


def as_element(text: str) -> tuple[str, int] | None:
    """The array's id and the index, if `text` can be read as `<node id>[index]`."""
    match = _ELEMENT.fullmatch(text)
    return (match["array"], int(match["element"])) if match and NODE_ID.fullmatch(match["array"]) else None


def _node_id(text: str) -> str:
    if not (NODE_ID.fullmatch(text) or as_element(text)):
        raise ValueError(
            f"{text!r} is not a node id. Write ns=2;s=Name, ns=2;i=1001 or nsu=<uri>;s=Name, then [0] for an "
            "array's first element, with no space or line break at either end; `hybridloop browse` "
            "lists a server's ids"
        )
    return text


NodeId = Annotated[str, AfterValidator(_node_id)]


class OpcUaSettings(Table):
    url: str
    """The server, as opc.tcp://host:4840."""
    security: Literal["none", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
    """The policy. Any but `none` signs and encrypts, and needs the certificates."""
    certificate: str | None = None
    """The file of our certificate. `hybridloop certificate` makes it."""
    private_key: str | None = None
    """The file of that certificate's key."""
    server_certificate: str | None = None
    """The file of the certificate that the server must present, unexpired."""
    user: str | None = None
    """Who logs in, with one of `password_env` and `password_file`. Anonymous if absent."""
    password_env: str | None = None
    """The name of the environment variable that holds the password."""
    password_file: str | None = None
    """The file that holds the password."""
    user_certificate: str | None = None
    """The file of a certificate to log in with, in place of `user`."""
    user_private_key: str | None = None
    """The file of the key of `user_certificate`."""
    timestamps: bool = False
    """Send source timestamps with writes. An S7 refuses them."""
    connect_timeout: Positive = 10.0
    """Seconds for one attempt to connect."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if "@" in self.url:
            raise ValueError("the url holds a user or password. Use `user` with `password_env` or `password_file`")
        try:
            address = urlparse(self.url)
            usable = address.scheme == "opc.tcp" and address.hostname and address.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise ValueError(f"the url {self.url!r} is not of the form opc.tcp://host:4840. Correct it")
        keys = ("certificate", "private_key", "server_certificate")
        if self.security != "none" and (missing := [key for key in keys if getattr(self, key) is None]):
            raise ValueError(
                f"{self.security} needs {', '.join(missing)}. `hybridloop certificate` makes the first two"
            )
        if self.security == "none" and any(getattr(self, key) for key in keys):
            raise ValueError('certificates are given but security is "none". Name a policy, or remove them')
        if (self.user is not None) != (self.password_env is not None) + (self.password_file is not None):
            raise ValueError("`user` goes with exactly one of `password_env` and `password_file`")
        if (self.user_certificate is None) != (self.user_private_key is None) or (self.user and self.user_certificate):
            raise ValueError("log in either with `user`, or with both `user_certificate` and `user_private_key`")
        return self
