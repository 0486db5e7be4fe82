"""Sensor readings with few random bytes, which compress as well as a tidy log does."""

import json

_SENSORS = 200
_ROOMS = ("attic", "bathroom", "bedroom", "cellar", "garage", "garden", "hall", "kitchen")


def reading(rng, second):
    """A sensor, a time, and about 200 bytes of JSON."""
    sensor = rng.randrange(_SENSORS)
    body = {
        "sensor": f"sensor-{sensor:03}",
        "room": _ROOMS[sensor % len(_ROOMS)],
        "time": second,
        "temperature": round(rng.gauss(20, 4), 2),
        "humidity": round(rng.uniform(30, 70), 1),
        "pressure": round(rng.gauss(1013, 8), 1),
        "battery": rng.randrange(20, 101),
        "signal": -rng.randrange(40, 95),
        "status": "ok",
        "firmware": f"2.{sensor % 5}.1",
    }
    return sensor, second, json.dumps(body)
