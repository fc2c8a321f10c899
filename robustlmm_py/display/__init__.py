"""Tables and labels as text, HTML, LaTeX and Markdown. Nothing here knows about models."""
