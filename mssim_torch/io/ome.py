"""The part of OME-TIFF's metadata that stays true of a restored image."""

from xml.etree import ElementTree

_IN_PLANE = ("PhysicalSizeX", "PhysicalSizeY")
_MEASURES = (*_IN_PLANE, "PhysicalSizeZ", "TimeIncrement")

Description = dict[str, object]  # of one series, as tifffile writes it


def descriptions(xml: str) -> list[Description]:
    """For each series: its name, its channels' names, and the size of its pixels."""
    found = []
    for image in ElementTree.fromstring(xml).iterfind("{*}Image"):
        pixels = image.find("{*}Pixels")
        if pixels is None:
            continue
        kept = (*_MEASURES, *(f"{measure}Unit" for measure in _MEASURES))
        description: Description = {key: pixels.get(key) for key in kept if key in pixels.attrib}
        if name := image.get("Name"):
            description["Name"] = name
        names = [channel.get("Name") for channel in pixels.iterfind("{*}Channel")]
        if names and all(names):
            description["Channel"] = {"Name": names}
        found.append(description)
    return found


def enlarged(description: Description, scale: int) -> Description:
    finer = {key: float(str(description[key])) / scale for key in _IN_PLANE if key in description}
    return description | finer
