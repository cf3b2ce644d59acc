"""The fork server imports this once, which spares each forked stream its imports and the loading of kernels."""

from importlib import import_module

from pipelines.embedded.warm_up import warm_kernels

import_module("pipelines.embedded.stream_loop")
warm_kernels({})
