"""Tables in text, as programs, spreadsheets and people write them. Every text format is read through these.

`numbers` reads columns of numbers, `sheets` rows of text, and `fields` lines of `key: value`.
"""
