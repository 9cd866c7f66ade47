"""Parameters that a docstring lists on one line would all get the type and default of the first."""

from typing import Any

import griffe


class OwnSignatures(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        documented = func.parent if func.name == "__init__" else func
        for section in documented.docstring.parsed if documented.docstring else ():
            if isinstance(section, griffe.DocstringSectionParameters):
                for listed in section.value:
                    own = func.parameters[listed.name]
                    listed.annotation, listed.value = own.annotation, own.default
