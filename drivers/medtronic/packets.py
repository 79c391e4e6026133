"""What goes on the air: a packet, its CRC-8 and the 4b6b line code."""

import binascii
from dataclasses import dataclass
from functools import reduce

from bolusd.drivers.device import CodecError

PUMP_PACKET = 0xA7
SHORT_BODY = b"\0"
LONG_BODY_BYTES = 65

# Base64 also packs six bits to a symbol, so the line code is base64 with another alphabet.
_BASE64 = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_HEX = b"0123456789abcdef"
_SYMBOLS = bytes(_BASE64[code] for code in bytes.fromhex("15 31 32 23 34 25 26 16 1a 19 2a 0b 2c 0d 0e 1c"))
_HEX_TO_SYMBOL = bytes.maketrans(_HEX, _SYMBOLS)
_SYMBOL_TO_HEX = bytes(_HEX[_SYMBOLS.index(byte)] if byte in _SYMBOLS else ord("?") for byte in range(256))
_CRC8 = [reduce(lambda crc, _: (crc << 1 ^ 0x9B * (crc >> 7)) & 0xFF, range(8), byte) for byte in range(256)]


@dataclass(frozen=True, slots=True)
class Packet:
    serial: str  # six digits, the pump's only address
    command: int
    body: bytes = SHORT_BODY


def crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc = _CRC8[crc ^ byte]
    return crc


def encode_4b6b(data: bytes) -> bytes:
    # The code of a zero nibble begins 0101, which is what pumps put in the spare bits.
    symbols = binascii.hexlify(data + bytes(len(data) % 2)).translate(_HEX_TO_SYMBOL)
    return binascii.a2b_base64(symbols)[: (3 * len(data) + 1) // 2]


def decode_4b6b(coded: bytes) -> bytes:
    symbols = binascii.b2a_base64(coded)[: 2 * len(coded) // 3 * 2]
    try:
        return binascii.unhexlify(symbols.translate(_SYMBOL_TO_HEX))
    except binascii.Error:
        raise CodecError("a radio packet is garbled") from None


def long_body(content: bytes) -> bytes:
    return content.ljust(LONG_BODY_BYTES, b"\0")


def encode_packet(packet: Packet) -> bytes:
    plain = bytes([PUMP_PACKET, *bytes.fromhex(packet.serial), packet.command]) + packet.body
    return encode_4b6b(plain + bytes([crc8(plain)]))


def decode_packet(coded: bytes) -> Packet:
    plain = decode_4b6b(coded)
    body = plain[5:-1]
    if len(body) not in (len(SHORT_BODY), LONG_BODY_BYTES):
        raise CodecError("a radio packet is cut off")
    if crc8(plain[:-1]) != plain[-1]:
        raise CodecError("a radio packet fails its checksum")
    if plain[0] != PUMP_PACKET:
        raise CodecError("a radio packet came from another kind of device")
    return Packet(plain[1:4].hex(), plain[4], body)
