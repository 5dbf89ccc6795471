from ensemble import _settings
_settings.fuse_loops()
