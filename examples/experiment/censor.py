"""A function of one's own: it passes frames between two interfaces, but for those with a forbidden word."""

import socket
import sys
import threading

EVERY_PROTOCOL = 3


def listen(interface):
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    port.bind((interface, EVERY_PROTOCOL))
    return port


def forward(entrance, way_out):
    while True:
        frame = entrance.recv(65536)
        if b"secret" not in frame:
            way_out.send(frame)


inside, outside = map(listen, sys.argv[1:])
threading.Thread(target=forward, args=(outside, inside), daemon=True).start()
forward(inside, outside)
