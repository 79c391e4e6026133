"""Takes the serial numbers out of a recorded talk with the stick, and leaves every checksum sound."""

from contextlib import suppress
from dataclasses import replace

from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.history import FRAGMENTS, LAST_FRAGMENT, PAGE_BYTES, decode_page, page_crc
from bolusd.drivers.medtronic.messages import Command, Model, decode_model
from bolusd.drivers.medtronic.packets import LONG_BODY_BYTES, Packet, decode_packet, encode_packet
from bolusd.drivers.medtronic.rfspy import END, Opcode

OUR_PUMP, OTHER_PUMP = "000000", "999999"
HEAD_BYTES: dict[int, int] = {Opcode.SEND: 4, Opcode.SEND_AND_LISTEN: 10}
# The history records that name a remote control, a meter, a sensor's transmitter or a monitor.
NAMING_RECORDS = bytes.fromhex("26 27 36 3C 3F 50 7D 81 82")
DATED_HEAD_BYTES = 7
FRAGMENT_BYTES = LONG_BODY_BYTES - 1

Exchange = tuple[bytes, bytes]  # a request, and all that came before the next


def without_serials(exchanges: list[Exchange], serial: str) -> list[Exchange]:
    packets = [[_packet(piece[2:]) for piece in reply.split(END)] for _, reply in exchanges]
    model, fragments = None, list[dict[int, bytes]]()  # by exchange, the page that it is part of
    for (request, _), heard in zip(exchanges, packets, strict=True):
        asked = _packet(request[HEAD_BYTES.get(request[0], len(request)) : -1])
        goes_on = fragments and asked and asked.command in (Command.ACK, Command.NAK)
        fragments.append(fragments[-1] if goes_on else {})
        for packet in (packet for packet in heard if packet and packet.serial == serial):
            if _is_fragment(packet):
                fragments[-1][packet.body[0] & ~LAST_FRAGMENT] = packet.body[1:]
            elif packet.command == Command.MODEL:
                with suppress(CodecError):
                    model = decode_model(packet.body)
    return [
        (_request(request), _reply(reply, serial, _page(page, model)))
        for (request, reply), page in zip(exchanges, fragments, strict=True)
    ]


def _packet(coded: bytes) -> Packet | None:
    with suppress(CodecError):
        return decode_packet(coded)
    return None


def _is_fragment(packet: Packet) -> bool:
    return packet.command == Command.HISTORY and len(packet.body) == LONG_BODY_BYTES


def _request(request: bytes) -> bytes:
    if (head := HEAD_BYTES.get(request[0])) is None:
        return request
    return request[:head] + encode_packet(replace(decode_packet(request[head:-1]), serial=OUR_PUMP)) + END


def _reply(reply: bytes, serial: str, page: bytes) -> bytes:
    def scrubbed(piece: bytes) -> bytes:
        if len(piece) <= 2 or piece.startswith(b"subg_rfspy"):
            return piece
        # What cannot be read may still hold a number: only its length is kept.
        if (packet := _packet(piece[2:])) is None:
            return b"?" * len(piece)
        if packet.serial != serial:
            return piece[:2] + encode_packet(Packet(OTHER_PUMP, packet.command, bytes(len(packet.body))))
        if _is_fragment(packet):
            start = ((packet.body[0] & ~LAST_FRAGMENT) - 1) * FRAGMENT_BYTES
            data = page[start:][:FRAGMENT_BYTES].ljust(FRAGMENT_BYTES, b"\0")
            packet = replace(packet, body=packet.body[:1] + data)
        return piece[:2] + encode_packet(replace(packet, serial=OUR_PUMP))

    return END.join(map(scrubbed, reply.split(END)))


def _page(fragments: dict[int, bytes], model: Model | None) -> bytes:
    """Empty unless it came whole and sound, as its records cannot otherwise be told apart."""
    whole = b"".join(fragments.get(index + 1, b"") for index in range(FRAGMENTS))
    try:
        records = decode_page(whole, model).records if model else None
    except CodecError:
        records = None
    if records is None:
        return b""
    data = bytearray(whole[:PAGE_BYTES])
    for record in records:
        if record.kind in NAMING_RECORDS:
            start, end = record.offset + DATED_HEAD_BYTES, record.offset + len(record.data)
            data[start:end] = bytes(end - start)
    return bytes(data) + page_crc(bytes(data))
