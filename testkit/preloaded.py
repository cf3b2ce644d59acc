"""Imported once by the fork server, so that each forked stream is spared Beam's import and the kernels' loading."""

from importlib import import_module

from pipelines.cli.terminal import route_logs
from pipelines.embedded.warm_up import warm_kernels

route_logs()  # as in the command, before Beam's import can set logging up its own way
import_module("pipelines.embedded.stream_loop")
import_module("pipelines.jobs.beam_options")
warm_kernels({})
