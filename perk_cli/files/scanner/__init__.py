"""A scanner's own formats, DICOM and PAR/REC: from each slice's header to volumes with sidecars."""
