"""The daemon's side of the pump protocol, version 1, with no I/O."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from bolusd.drivers.device import BolusResult, CodecError
from bolusd.drivers.mqtt.fields import LATEST_S, Fields, encode
from bolusd.safety.delivery import Reply
from bolusd.safety.gate import Approval
from bolusd.safety.guard import BasalApproval
from bolusd.safety.records import HOUR_S, BasalRate, Dose, PumpBolus, PumpState, StepBand, TempBasal

READ_TOPIC = "pump/read"
BOLUS_TOPIC = "pump/bolus"
BASAL_TOPIC = "pump/basal"
REPLY_TOPIC = "pump/reply"

MAX_MU = 1_000_000
MAX_AGE_S = 366 * 24 * HOUR_S
MAX_DURATION_S = 24 * HOUR_S
MAX_RATE = 1000  # in U/h or percent


def encode_read(nonce: str, history_s: float) -> bytes:
    return encode(nonce=nonce, history_s=history_s)


def encode_command(nonce: str, approval: Approval | BasalApproval, token: str, clock_error_s: float) -> bytes:
    """The pump can only judge the deadline by its own clock, so it is given on that clock."""
    if isinstance(approval, Approval):
        order = {"dose_mu": approval.dose_mu}
    else:
        order = {"duration_s": round(approval.duration_s)}
    return encode(
        nonce=nonce,
        id=approval.command_id,
        pump_id=approval.pump_id,
        **order,
        deadline=approval.expires_s + clock_error_s,
        token=token,
    )


def decode_reply(payload: bytes) -> tuple[str, Fields]:
    """The nonce that a reply answers, and the rest of it."""
    reply = Fields.versioned(payload)
    return reply.text("nonce"), reply


def decode_result(reply: Fields, command_id: str) -> BolusResult:
    result = reply.text("result")
    if reply.text("id") != command_id or result not in ("accepted", "refused"):
        raise CodecError("the reply must have the command's id, and the result accepted or refused")
    return BolusResult(Reply(result), reply.optional_text("detail") or "")


def decode_state(reply: Fields, asked_s: float, now_s: float) -> tuple[PumpState, str]:
    """The state and its token. Ages count back from `now_s`, so a slow reply never ages a dose."""
    steps = tuple(
        StepBand(band.whole("up_to_mu", 1, MAX_MU), band.whole("step_mu", 1, MAX_MU))
        for band in reply.objects("steps")
    )
    if not steps or any(a.up_to_mu >= b.up_to_mu for a, b in pairwise(steps)):
        raise CodecError("steps must have at least one band, in ascending order")
    state = PumpState(
        time_s=asked_s,
        pump_id=reply.text("pump_id"),
        reservoir_mu=reply.whole("reservoir_mu", 0, MAX_MU),
        max_bolus_mu=reply.whole("max_bolus_mu", 0, MAX_MU),
        steps=steps,
        clock_error_s=reply.number("time", 0, LATEST_S) - now_s,
        suspended=reply.flag("suspended"),
        bolusing=reply.flag("bolusing"),
        alarm=reply.optional_text("alarm"),
        history_fault=reply.optional_text("history_fault"),
    )
    try:
        state = _with_history(state, reply, now_s)
    except CodecError as error:
        state = replace(state, history_fault=state.history_fault or str(error))
    return _with_options(state, reply, now_s), reply.text("token")


def _with_options(state: PumpState, reply: Fields, now_s: float) -> PumpState:
    """An earlier pump may use these keys in a way of its own, so one that makes no sense counts as absent."""
    with suppress(CodecError):
        if reply.flag("can_withhold") and "running_temp" in reply.values:
            temp = (
                _running_temp(Fields.of(reply.values["running_temp"]), now_s)
                if reply.has("running_temp")
                else None
            )
            state = replace(state, can_withhold=True, running_temp=temp)
    with suppress(CodecError):
        state = replace(state, battery_pct=round(reply.number("battery_pct", 0, 100)))
    return replace(state, battery_low=reply.values.get("battery_low") is True)


def _running_temp(temp: Fields, now_s: float) -> TempBasal:
    end_s = now_s + temp.number("left_s", 0, MAX_DURATION_S)
    return TempBasal(now_s, end_s, temp.number("amount", 0, MAX_RATE), temp.flag("is_percent"))


def _with_history(state: PumpState, reply: Fields, now_s: float) -> PumpState:
    def time_s(record: Fields, key: str = "age_s") -> float:
        return now_s - record.number(key, -MAX_AGE_S, MAX_AGE_S)

    boluses = [_bolus(record, time_s(record)) for record in reply.objects("boluses")]
    temps = [
        TempBasal(time_s(r), time_s(r, "end_age_s"), r.number("amount", 0, MAX_RATE), r.flag("is_percent"))
        for r in reply.objects("temp_basals")
    ]
    temps.sort(key=lambda temp: (temp.start_s, temp.end_s))
    rates = [BasalRate(time_s(r), r.number("u_per_h", 0, MAX_RATE)) for r in reply.objects("scheduled_basal")]
    if len({bolus.key for bolus in boluses}) < len(boluses):
        raise CodecError("two boluses have the same key")
    if any(a > b for a, b in pairwise(edge for temp in temps for edge in (temp.start_s, temp.end_s))):
        raise CodecError("temporary basals overlap or run backwards")
    return replace(
        state,
        boluses=tuple(sorted(boluses, key=lambda bolus: bolus.time_s)),
        temp_basals=tuple(temps),
        scheduled_basal=tuple(sorted(rates, key=lambda rate: rate.time_s)),
        primes=tuple(
            Dose(time_s(r), r.whole("amount_mu", 0, MAX_MU) / 1000) for r in reply.objects("primes")
        ),
        rewinds_s=tuple(time_s(record) for record in reply.objects("rewinds")),
    )


def _bolus(record: Fields, time_s: float) -> PumpBolus:
    return PumpBolus(
        key=record.text("key"),
        time_s=time_s,
        programmed_mu=record.whole("programmed_mu", 0, MAX_MU),
        delivered_mu=record.whole("delivered_mu", 0, MAX_MU),
        duration_s=record.number("duration_s", 0, MAX_DURATION_S),
        command_id=record.optional_text("command_id"),
    )
