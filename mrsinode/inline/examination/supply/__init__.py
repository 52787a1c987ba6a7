"""Where one scan's mask and maps come from. None may come from another examination.

`precedence` states the order in which the sources are asked. They are the scan's own stream, the server's
`files`, what the examination has `kept`, and the masks and tissues that the node has `proposed`.
"""
