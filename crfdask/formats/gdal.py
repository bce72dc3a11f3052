def with_sidecars(source):
    return source
