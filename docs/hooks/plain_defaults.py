"""Have the API reference show a field's default, and not the `parameter(...)` that declares it."""

import griffe


class PlainDefaults(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        call = attr.value
        if isinstance(call, griffe.ExprCall) and str(call.function) == "parameter":
            attr.value = call.arguments[0]
