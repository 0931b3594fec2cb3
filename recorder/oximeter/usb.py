"""Finding and opening an oximeter. Nothing is written here."""

import importlib
import os
import sys
from types import ModuleType

from recorder.oximeter.protocol import Device
from rppg_jax.utils.errors import InputError

# Battery chargers and VR trackers have the same two numbers; only the name tells them apart.
VENDOR_ID, PRODUCT_ID, PRODUCT = 0x28E9, 0x028A, "Pulse Oximeter"
UDEV_RULE = (
    f'SUBSYSTEM=="hidraw", ATTRS{{idVendor}}=="{VENDOR_ID:04x}", '
    f'ATTRS{{idProduct}}=="{PRODUCT_ID:04x}", ATTRS{{product}}=="{PRODUCT}", '
    'TAG+="uaccess"'
)
_HIDRAW_BACKLOG = 63


def system_backlog() -> int | None:
    """Linux keeps this many unread reports and drops newer ones; other systems drop the oldest."""
    return _HIDRAW_BACKLOG if sys.platform == "linux" else None


def _hidapi() -> ModuleType:
    # On Linux the wheel's `hid` goes through libusb, which cannot read a name without permission.
    for name in ("hidraw", "hid") if sys.platform == "linux" else ("hid",):
        try:
            return importlib.import_module(name)
        except ImportError as error:
            cause = error
    raise InputError("hidapi", f"cannot load ({cause}); run pip install --force-reinstall hidapi")


def _paths() -> list[bytes]:
    found = _hidapi().enumerate(VENDOR_ID, PRODUCT_ID)
    named = (each for each in found if (each["product_string"] or "").strip() == PRODUCT)
    return list(dict.fromkeys(each["path"] for each in named))


def list_oximeters() -> list[tuple[str, str]]:
    """Each one's path and name."""
    return [(os.fsdecode(path), PRODUCT) for path in _paths()]


def open_oximeter() -> Device:
    """The first oximeter, once the opened device has given its name again."""
    paths = _paths()
    if not paths:
        hint = "plug in a CMS50E with its data cable and switch it on, or pass --oximeter none"
        raise InputError("oximeter", f"none found; {hint}")
    device, name = _hidapi().device(), os.fsdecode(paths[0])
    try:
        device.open_path(paths[0])
        product = device.get_product_string()
    except OSError:
        device.close()
        raise InputError(name, _why_not_opened(name)) from None
    if product.strip() != PRODUCT:
        device.close()
        raise InputError(name, f"is a {product!r}, not an oximeter; plug the oximeter in again")
    return device


def _why_not_opened(path: str) -> str:
    # hidapi says only "open failed", whatever the cause.
    if sys.platform == "linux" and not os.access(path, os.R_OK | os.W_OK):
        return (
            "no permission to open the oximeter; put this rule in /etc/udev/rules.d/70-cms50e.rules"
            f", run sudo udevadm control --reload, and plug it in again: {UDEV_RULE}"
        )
    return "cannot open the oximeter; close any other program that uses it, and plug it in again"
