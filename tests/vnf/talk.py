"""Both ends of conversations over real sockets, one step at a time."""

import re
import socket

PATIENCE_S = 5


def bound(host, kind, port=0, ipv6=False):
    sock = host.socket(kind, ipv6)
    sock.settimeout(PATIENCE_S)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind((host.ip6 if ipv6 else host.ip, port))
    if kind == socket.SOCK_STREAM:
        sock.listen()
    return sock


def connected(caller, listener, address=None):
    """Both ends of a new TCP connection."""
    near = caller.connect(*(address or listener.getsockname()[:2]), timeout_s=PATIENCE_S)
    far = listener.accept()[0]
    far.settimeout(PATIENCE_S)
    return near, far


def tell(sender, receiver, data):
    sender.sendall(data)
    return receiver.recv(1000)


def expect_data(near, far):
    assert tell(near, far, b"up") == b"up" and tell(far, near, b"down") == b"down"


def log_in(client, server, ipv6=False):
    with bound(server, socket.SOCK_STREAM, 21, ipv6) as listener:
        user, service = connected(client, listener)
    tell(service, user, b"220 ready\r\n")
    tell(user, service, b"USER anonymous\r\n")
    tell(service, user, b"230 welcome\r\n")
    return user, service


def ftp_address(listener, extended):
    address, port = listener.getsockname()[:2]
    if extended:
        return f"|{2 if ':' in address else 1}|{address}|{port}|"
    return f"{address.replace('.', ',')},{port >> 8},{port & 255}"


def read_ftp_address(line):
    if "|" in line:
        return line.split("|")[2], int(line.split("|")[3])
    *address, high, low = re.findall(r"\d+", line)
    return ".".join(address), int(high) << 8 | int(low)


def offer_passive(client, server, user, service):
    """Agrees on a transfer of FTP. Returns the call that opens it."""
    listener = bound(server, socket.SOCK_STREAM, ipv6=user.family == socket.AF_INET6)
    tell(user, service, b"EPSV\r\n")
    tell(service, user, f"229 (|||{listener.getsockname()[1]}|)\r\n".encode())
    return lambda: connected(client, listener)


def offer_active(client, server, user, service):
    listener = bound(client, socket.SOCK_STREAM, ipv6=user.family == socket.AF_INET6)
    address = read_ftp_address(
        tell(user, service, f"EPRT {ftp_address(listener, True)}\r\n".encode()).decode()
    )
    assert tell(service, user, b"200 fine\r\n") == b"200 fine\r\n"
    return lambda: connected(server, listener, address)
