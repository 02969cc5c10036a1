"""Tables in, packed arrays out, and back. The only code that knows pandas or polars."""
