"""Fetching history: the newest page every time, and each older one only once."""

from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.history import PAGES, Kind, Page, Record, bolus_fields, decode_page
from bolusd.drivers.medtronic.messages import Model
from bolusd.drivers.medtronic.radio import TRIES, Radio, RadioError
from bolusd.drivers.medtronic.timeline import LATE_S, Timeline, lay_out


class PageReader:
    def __init__(self, radio: Radio, model: Model) -> None:
        self.model = model
        self._radio = radio
        self._known: list[Page] = []  # newest first, as the pump numbers them

    def read(self, from_s: float, now_stamp_s: int, now_s: float) -> Timeline:
        """History back to `from_s`, or as far as it goes. The pump's clock read `now_stamp_s` at `now_s`."""
        for _ in range(TRIES):
            if timeline := self._read_back(from_s, now_stamp_s, now_s):
                return timeline
        return Timeline((), now_s, "the pump's history kept moving while it was read")

    def _read_back(self, from_s: float, now_stamp_s: int, now_s: float) -> Timeline | None:
        """None if page 0 filled meanwhile, which moves every page's number up by one."""
        pages: list[Page] = []
        known, following = self._known, self._known[:0]
        timeline = lay_out([], self.model, now_stamp_s, now_s)
        while len(pages) < PAGES and timeline.complete_from_s > from_s:
            page = following[0] if following else self._fetch(len(pages))
            if page is None:
                break
            if not page.records and page.fault:
                return lay_out([page, *reversed(pages)], self.model, now_stamp_s, now_s)
            if any(page.continues(newer) for newer in pages):
                return None
            following = following[1:] or _after(page, known)
            pages.append(page)
            timeline = lay_out(reversed(pages), self.model, now_stamp_s, now_s)
            self._known = (pages + following)[: 1 if self._may_grow(pages[1:], timeline, now_s) else PAGES]
        return timeline

    def _fetch(self, number: int) -> Page | None:
        """None past the oldest page. That hides all earlier insulin, so the pump must say it twice."""
        fault, denials = "the pump has no newest page", 0
        for _ in range(TRIES):
            try:
                if data := self._radio.page(number):
                    return decode_page(data, self.model)
                denials += 1
            except (RadioError, CodecError) as error:
                fault = str(error)
            if number > 0 and denials == 2:
                return None
        return Page((), fault)

    def _may_grow(self, full_pages: list[Page], timeline: Timeline, now_s: float) -> bool:
        """The one change that a full page can see is a running bolus, which is updated in place."""
        return any(self._is_partial(record) for page in full_pages for record in page.records) and any(
            entry.time_s + bolus_fields(entry.record, self.model).duration_s + LATE_S > now_s
            for entry in timeline.entries
            if self._is_partial(entry.record)
        )

    def _is_partial(self, record: Record) -> bool:
        if record.kind != Kind.BOLUS:
            return False
        bolus = bolus_fields(record, self.model)
        return bolus.delivered_mu < bolus.programmed_mu


def _after(page: Page, known: list[Page]) -> list[Page]:
    """The known pages that are older than `page`."""
    return next((known[index + 1 :] for index, earlier in enumerate(known) if page.continues(earlier)), [])
