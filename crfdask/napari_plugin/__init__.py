"""The napari plugin. It uses crfdask's public names only, and nothing else imports it."""
