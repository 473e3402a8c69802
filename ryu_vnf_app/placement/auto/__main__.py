"""Compiles the search core into its on-disk cache."""

from ryu_vnf_app.placement.auto import compile_core

compile_core()
