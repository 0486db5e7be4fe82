"""The engine: what a volume does between a request and its device.

A write goes through `stage`, `seal`, `write` and `commit`, and a read through `read` and `fetch`.
`translating` puts those together. Each layout extends it, and `layout` says what it must add.
"""
