"""Zeiss's CZI files, through pylibCZIrw."""
