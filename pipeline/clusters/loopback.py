"""Make Beam's Java gRPC servers listen only on the address that they advertise.

Beam gives its job service and worker-facing services a loopback address and then opens them with
``NettyServerBuilder.forPort(address.getPort())``, on every interface. They have no authentication,
and the job service runs whatever command it is sent. No option changes this, so the one call is
rewritten to ``forAddress(address)``. Editing the class file spares the user a Java compiler.
"""

import re
import struct

from ...schemas.errors import OfcalError

FACTORY = "org/apache/beam/sdk/fn/server/ServerFactory$InetSocketAddressServerFactory.class"

# From the Java Virtual Machine Specification, chapters 4.4 and 6.5.
_UTF8, _LONG, _DOUBLE, _METHOD, _NAME_AND_TYPE = 1, 5, 6, 10, 12
_ENTRY_BYTES = {5: 8, 6: 8, 7: 2, 8: 2, 15: 3, 16: 2, 19: 2, 20: 2}  # every other kind has 4
_NOP, _INVOKEVIRTUAL, _INVOKESTATIC = b"\x00", b"\xb6", b"\xb8"


def patch_class(original: bytes) -> bytes:
    """Return the server factory's class file with ``forPort`` replaced by ``forAddress``."""
    pool, count, end = _constant_pool(original)

    def text(index: int) -> bytes:
        return pool[index][1][2:]

    calls = {}
    for index, (tag, body) in pool.items():
        if tag == _METHOD:
            owner, signature = struct.unpack(">HH", body)
            name, descriptor = struct.unpack(">HH", pool[signature][1])
            calls[text(name)] = (index, owner, text(descriptor))
    if b"forPort" not in calls and b"forAddress" in calls:
        return original
    index, owner, descriptor = calls.get(b"forPort", (0, 0, b""))
    code, replaced = re.subn(
        re.escape(_INVOKEVIRTUAL) + b".." + re.escape(_INVOKESTATIC + struct.pack(">H", index)),
        lambda _: 3 * _NOP + _INVOKESTATIC + struct.pack(">H", count + 3),
        original[end:],
        flags=re.DOTALL,
    )
    if not index or replaced != 1:
        raise OfcalError(
            "cannot confine this release of Beam's job server to loopback. Start one yourself and "
            "name it with `-- --job_endpoint=HOST:PORT`."
        )
    added = b"".join(
        struct.pack(">BH", _UTF8, len(word)) + word
        for word in (b"forAddress", descriptor.replace(b"(I)", b"(Ljava/net/SocketAddress;)"))
    )
    added += struct.pack(">BHH", _NAME_AND_TYPE, count, count + 1)
    added += struct.pack(">BHH", _METHOD, owner, count + 2)
    return original[:8] + struct.pack(">H", count + 4) + original[10:end] + added + code


def _constant_pool(data: bytes) -> tuple[dict[int, tuple[int, bytes]], int, int]:
    """Return each constant's tag and body by index, the next free index, and the pool's end."""
    (count,) = struct.unpack_from(">H", data, 8)
    pool, index, offset = {}, 1, 10
    while index < count:
        tag = data[offset]
        size = _ENTRY_BYTES.get(tag, 4)
        if tag == _UTF8:
            size = 2 + struct.unpack_from(">H", data, offset + 1)[0]
        pool[index] = (tag, data[offset + 1 : offset + 1 + size])
        offset += 1 + size
        index += 2 if tag in (_LONG, _DOUBLE) else 1
    return pool, count, offset
