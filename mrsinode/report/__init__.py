"""Self-contained HTML pages: curves as inline SVG, pictures as embedded PNG."""

from mrsinode.report.page import panels_page, recon_page

__all__ = ["panels_page", "recon_page"]
