"""Beam's S3 file system, mended for run folders.

As it comes, it builds a client for every call, cannot write an empty file or rename one over 5 GB, and retries for
many minutes when there are no credentials.
"""

from __future__ import annotations

import copy
import errno
from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from typing import Any

from apache_beam.io.aws.clients.s3 import boto3_client, messages
from apache_beam.io.aws.s3filesystem import S3FileSystem
from apache_beam.io.aws.s3io import S3IO
from apache_beam.io.filesystem import FileMetadata
from apache_beam.options.pipeline_options import PipelineOptions, S3Options
from apache_beam.utils.retry import PermanentException

_NOT_FOUND = 404


class _Failure(OSError, PermanentException):
    """Boto has retried already, so Beam must not."""


def _final(call: Callable[..., Any], *, unless_absent: bool = False) -> Callable[..., Any]:
    @wraps(call)
    def once(*arguments: Any) -> Any:
        try:
            return call(*arguments)
        except messages.S3ClientError as error:
            if unless_absent and error.code == _NOT_FOUND:
                raise
            raise _Failure(errno.EIO, error.message) from None

    return once


class _Client(boto3_client.Client):
    list = _final(boto3_client.Client.list, unless_absent=True)
    get_object_metadata = _final(boto3_client.Client.get_object_metadata, unless_absent=True)
    get_range = _final(boto3_client.Client.get_range.__wrapped__)
    create_multipart_upload = _final(boto3_client.Client.create_multipart_upload)
    upload_part = _final(boto3_client.Client.upload_part)

    @_final
    def complete_multipart_upload(self, request: Any) -> None:
        if not request.parts:
            empty = self.upload_part(
                messages.UploadPartRequest(request.bucket, request.object, request.upload_id, 1, b"")
            )
            request.parts = [{"ETag": empty.etag, "PartNumber": empty.part_number}]
        super().complete_multipart_upload(request)

    def copy(self, request: Any) -> None:
        source = {"Bucket": request.src_bucket, "Key": request.src_key}
        self.client.copy(source, request.dest_bucket, request.dest_key)


@lru_cache(maxsize=1)
def _client(options: PipelineOptions) -> _Client:
    return _Client(options.view_as(S3Options))


class MendedS3(S3FileSystem):
    @classmethod
    def scheme(cls) -> str:
        return "mended-s3"  # Beam finds file systems by their classes, and refuses two for one scheme

    def _io(self) -> S3IO:
        return S3IO(copy.copy(_client(self._options)))  # shares the connections, but not the place in a download

    def _list(self, prefix: str) -> Iterator[FileMetadata]:
        return (FileMetadata(path, size) for path, size in self._io().list_files(prefix))

    def _path_open(self, path: str, mode: str, *unused_types: str) -> Any:
        return self._io().open(path, mode)

    def exists(self, path: str) -> bool:
        return bool(self._io().exists(path))

    def rename(self, paths: list[str], new_paths: list[str]) -> None:
        _raise_first(self._io().rename_files(list(zip(paths, new_paths, strict=True))))

    def delete(self, paths: list[str]) -> None:
        _raise_first(self._io().delete_files(paths))


def _raise_first(results: list[tuple]) -> None:
    for *_, error in results:
        if error is not None:
            raise error
