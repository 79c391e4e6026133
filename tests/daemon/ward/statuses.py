import json
from datetime import UTC, datetime
from pathlib import Path

# As version 0.1.0 published it for a low.
RELEASED = json.loads((Path(__file__).parent / "status-0.1.0.json").read_text())


def status(now_s, mg_dl=120, alarms=(), **changes):
    """A status like that one, sent now."""
    now = datetime.fromtimestamp(now_s, UTC).isoformat()
    listed = [{"code": code, "message": f"About {code}.", "since": now} for code in alarms]
    glucose = RELEASED["glucose"] | {"mg_dl": mg_dl, "time": now}
    own = {"sent": now_s, "time": now, "glucose": glucose, "alarms": listed, "blocks": []}
    return json.dumps(RELEASED | own | changes).encode()
