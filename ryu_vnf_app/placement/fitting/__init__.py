"""Fits demands into a running plan one at a time, fast enough for the controller's event loop."""

from ryu_vnf_app.placement.fitting.fitter import Fitter, explain, repair

__all__ = ["Fitter", "explain", "repair"]
