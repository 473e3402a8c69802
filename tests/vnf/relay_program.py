"""A function in user space: it joins two interfaces, and turns `ping` into `PING` in what passes."""

import select
import socket
import sys
import time

time.sleep(0.3)  # a start must wait for this
wires = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) for _ in range(2)]
for wire, interface in zip(wires, sys.argv[1:]):
    wire.bind((interface, 3))
while True:
    for wire in select.select(wires, [], [])[0]:
        frame = wire.recv(1 << 16)
        if frame[12:14] == b"\x08\x00" and frame[23] == socket.IPPROTO_UDP:
            frame = frame[:40] + b"\0\0" + frame[42:].replace(b"ping", b"PING")  # without a checksum
        wires[1 - wires.index(wire)].send(frame)
