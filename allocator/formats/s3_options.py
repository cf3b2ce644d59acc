"""Say how to reach S3, where AWS's own variables and files do not."""

import os
from dataclasses import dataclass, field, replace
from typing import Self


@dataclass(frozen=True)
class S3Options:
    """Each field has the meaning of Beam's flag `--s3_FIELD`. `verify` is the path of a file of CA certificates."""

    access_key_id: str | None = None
    secret_access_key: str | None = field(default=None, repr=False)
    session_token: str | None = field(default=None, repr=False)
    endpoint_url: str | None = None
    region_name: str | None = None
    verify: str | None = None
    disable_ssl: bool = False

    def with_environment(self) -> Self:
        """Fill in the standard variables that Arrow does not read by itself."""
        variable = os.environ.get
        return replace(
            self,
            endpoint_url=self.endpoint_url or variable("AWS_ENDPOINT_URL_S3") or variable("AWS_ENDPOINT_URL"),
            verify=self.verify or variable("AWS_CA_BUNDLE"),
        )
