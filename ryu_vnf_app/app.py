"""The application for `ryu-manager` and `osken-manager`. VNF_CONFIG names its configuration."""

from __future__ import annotations

import gc
import signal
from typing import Any

signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the imports take a second, and a reload must not end them
gc.disable()  # they leave little garbage, and looking for some would take a sixth of that second

from ryu_vnf_app.openflow.framework import App, events, handler, hub  # noqa: E402
from ryu_vnf_app.openflow.service import Service  # noqa: E402
from ryu_vnf_app.openflow.session import VERSION  # noqa: E402

gc.enable()


class VnfApp(App):  # type: ignore[misc]
    OFP_VERSIONS = (VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._service = Service()

    def start(self) -> Any:
        super().start()
        return hub.spawn(self._service.run)

    def close(self) -> None:
        self._service.close()

    @handler.set_ev_cls(events.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])  # type: ignore[untyped-decorator]
    def on_state_change(self, event: Any) -> None:
        if event.state == handler.MAIN_DISPATCHER:
            self._service.switches.connected(event.datapath)
        else:
            self._service.switches.disconnected(event.datapath)
