"""The certificate with which the status page is served."""

import ssl

from mpcd.site.errors import errors_at
from mpcd.site.site import Site
from mpcd_models.errors import InputError


def tls_context(site: Site) -> ssl.SSLContext | None:
    section, folder = site.file.status, site.path.parent
    if not (section.certificate and section.private_key):
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    with errors_at(site.path, "status.certificate"):
        try:
            key_path = section.private_key.path(folder)
            context.load_cert_chain(folder / section.certificate, key_path, password="")
        except OSError as error:
            fault = f"cannot be used with private_key ({error.strerror})"
            mend = "both must be readable PEM files that belong together, and the key not encrypted"
            raise InputError(f"{fault}; {mend}") from None
    return context
