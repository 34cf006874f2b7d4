"""MR DICOM files, classic and enhanced, written with pydicom."""

import zlib
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage

PERSON = ("Quillfeather^Zed", "ZQ-88123", "19570308")


def item(**keywords):
    dataset = Dataset()
    dataset.update(keywords)
    return dataset


def _base(person, number, description, shape):
    study = f"1.2.3.{zlib.crc32(str(person).encode())}"
    return item(
        SOPClassUID=MRImageStorage,
        StudyDate="20240102",
        StudyTime="100000",
        AcquisitionTime=f"10{number % 60:02}00",
        Modality="MR",
        Manufacturer="SIEMENS",
        SeriesDescription=description,
        PatientName=person[0],
        PatientID=person[1],
        PatientBirthDate=person[2],
        MRAcquisitionType="3D",
        StudyInstanceUID=study,
        SeriesInstanceUID=f"{study}.{number}",
        SeriesNumber=number,
        ImageComments=f"of {person[0]}",
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=shape[1],
        Columns=shape[0],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=1,
    )


def _pixels(plane):
    """The volumes of the tests run to the right and to the front, and DICOM's axes the other way."""
    return np.rint(plane[::-1, ::-1]).T.astype("<i2").tobytes()


def add_private(dataset, private):
    """`private` maps a tag to its VR and value."""
    for tag, (kind, value) in private.items():
        dataset.add_new((tag >> 16, (tag >> 8) & 0xFF), "LO", "vendor")
        dataset.add_new(tag, kind, value)


def _save(dataset, folder, instance, syntax=ExplicitVRLittleEndian):
    dataset.SOPInstanceUID = f"2.25.{zlib.crc32(instance.encode())}"
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    path = Path(folder, f"{zlib.crc32(instance.encode()):X}")
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def write_series(
    folder, volume, person, number, description, scanning="GR", flip=10, tr=15, te=3, echo=1, kind="M", **more
):
    """One file for each slice, with a name that says nothing. `person` is a name, an ID and a date of birth.

    `more` are DICOM keywords, whose values may be functions of the slice's index, or `private` elements, or a `syntax`.
    """
    private, syntax, paths = more.pop("private", {}), more.pop("syntax", ExplicitVRLittleEndian), []
    for plane in range(volume.shape[2]):
        dataset = _base(person, number, description, volume.shape)
        dataset.update(
            {
                "ImageType": ["ORIGINAL", "PRIMARY", *kind.split("\\"), "ND"],
                "ScanningSequence": scanning.split("\\"),
                "SliceThickness": 2,
                "RepetitionTime": tr,
                "EchoTime": te,
                "EchoNumbers": echo,
                "FlipAngle": flip,
                "InstanceNumber": plane + 1,
                "ImagePositionPatient": [0, 0, 2 * plane],
                "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                "PixelSpacing": [2, 2],
                "PixelData": _pixels(volume[..., plane]),
            }
        )
        own = {key: value(plane) if callable(value) else value for key, value in more.items()}
        dataset.update(own)
        dataset["PixelData"].VR = "OW"
        add_private(dataset, private)
        paths.append(_save(dataset, folder, f"{person} {number} {echo} {kind} {plane} {own} {private}", syntax))
    return paths


def write_enhanced(folder, frames, number, description, seed=0, **keywords):
    """One file, with its frames in a random order. Each of `frames` is a volume and a dictionary of its settings."""
    dataset, groups, pixels = _base(PERSON, number, description, frames[0][0].shape), [], []
    for volume, own in frames:
        for plane in range(volume.shape[2]):
            private = item()
            add_private(private, own.get("private", {}))
            group = item(
                PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 2 * plane])],
                MREchoSequence=[item(EffectiveEchoTime=own.get("te", 3))],
                MRImageFrameTypeSequence=[
                    item(
                        FrameType=["ORIGINAL", "PRIMARY", "T1", "NONE"],
                        ComplexImageComponent=own.get("part", "MAGNITUDE"),
                    )
                ],
                MRModifierSequence=[
                    item(InversionTimes=own.get("ti"), InversionRecovery="YES" if "ti" in own else "NO")
                ],
                MRImagingModifierSequence=[item(MagnetizationTransfer=own.get("mt", "NONE"))],
                MRTimingAndRelatedParametersSequence=[item(RepetitionTime=own["tr"], FlipAngle=own["flip"])],
                PixelValueTransformationSequence=[item(RescaleSlope=own.get("slope", 1), RescaleIntercept=0)],
            )
            add_private(group, {0x002111FE: ("SQ", [private])})
            groups.append(group)
            pixels.append(_pixels(volume[..., plane] / own.get("slope", 1)))
    order = np.random.default_rng(seed).permutation(len(groups))
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[item(PixelSpacing=[2, 2], SliceThickness=2)],
    )
    dataset.update(
        {
            "SOPClassUID": EnhancedMRImageStorage,
            "ImageType": ["ORIGINAL", "PRIMARY", "T1", "NONE"],
            "EchoPulseSequence": "GRADIENT",
            "InstanceNumber": 1,
            "NumberOfFrames": len(groups),
            "SharedFunctionalGroupsSequence": [shared],
            "PerFrameFunctionalGroupsSequence": [groups[n] for n in order],
            "PixelData": b"".join(pixels[n] for n in order),
        }
        | keywords
    )
    dataset["PixelData"].VR = "OW"
    return _save(dataset, folder, f"enhanced {number}")


def siemens_protocol(**values):
    """The private element with Siemens' protocol text. In a key, __ stands for a dot, and a list has a line a value."""
    lines = []
    for key, value in values.items():
        name = key.replace("__", ".")
        each = [(f"{name}[{n}]", v) for n, v in enumerate(value)] if isinstance(value, list) else [(name, value)]
        lines += [f"{left}\t = \t{right}" for left, right in each]
    text = "\n".join(["SV10 ### ASCCONV BEGIN object=MrProtDataImpl ###", *lines, "### ASCCONV END ###"]).encode()
    return {0x00291020: ("OB", text + b" " * (len(text) % 2))}
