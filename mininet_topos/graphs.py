"""Finds the topology that a user names. Run as a program, it prints JSON for `mn`, which lacks readers."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Mapping
from dataclasses import asdict

from mininet_topos.shapes import GENERATORS, MOST_SWITCHES, Shape
from ryu_vnf_app import formats
from ryu_vnf_app.formats.faults import did_you_mean
from ryu_vnf_app.model.errors import InputError

_SHAPES = "linear,N[,HOSTS], ring,N[,HOSTS], tree,DEPTH,FANOUT and fat-tree,K"


def find_shape(name: str, **attributes: Mapping[str, str]) -> Shape:
    """A generator such as `ring,5`, a backbone's name or a graph file. Graphs get one host at each node.

    `attributes` are those of `load_network`.
    """
    generator, *words = name.split(",")
    if generator in GENERATORS:
        if any(attributes.values()):
            raise InputError(f"topology {name!r} has no attributes: those are for a graph's file")
        most = GENERATORS[generator].__code__.co_argcount
        if len(words) > most or not all(word.strip().isdecimal() for word in words):
            raise InputError(f"topology {name!r}: `{generator}` takes at most {most} whole numbers")
        try:
            return GENERATORS[generator](*map(int, words))
        except ValueError as error:
            raise InputError(f"topology {name!r}: {error}") from None
    try:
        network = formats.load_network(name, **attributes)
    except InputError as error:
        if os.path.lexists(name):
            raise
        hint = did_you_mean(generator, GENERATORS)
        cause = f"there is no such shape, file or backbone{hint}" if hint else error.cause
        raise InputError(f"{cause} (the shapes are {_SHAPES})", name) from None
    if not 1 <= len(network.nodes) <= MOST_SWITCHES:
        raise InputError(f"it has {len(network.nodes)} nodes, and the lab takes 1 to {MOST_SWITCHES}", name)
    numbers = {node.id: number for number, node in enumerate(network.nodes, 1)}
    return Shape(
        switches=len(numbers),
        links=[(numbers[link.a], numbers[link.b]) for link in network.links],
        hosts=list(numbers.values()),
        delays_ms={index: link.delay_ms for index, link in enumerate(network.links) if link.delay_ms},
        bandwidths_mbps={
            n: each.bandwidth_mbps for n, each in enumerate(network.links) if each.bandwidth_mbps
        },
        places={
            number: {"label": node.label or node.id, "latitude": node.latitude, "longitude": node.longitude}
            for number, node in enumerate(network.nodes, 1)
        },
    )


if __name__ == "__main__":
    try:
        print(json.dumps(asdict(find_shape(sys.argv[1]))))
    except InputError as error:
        sys.exit(str(error))
