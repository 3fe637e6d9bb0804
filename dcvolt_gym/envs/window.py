"""A window that shows frames, for `render_mode="human"`."""

from typing import Any

from matplotlib import pyplot

from dcvolt_gym.support.errors import notify


class Window:
    def __init__(self, first_frame: Any) -> None:
        height, width, _ = first_frame.shape
        self._figure = pyplot.figure(figsize=(width / 100, height / 100), dpi=100)
        self._image = self._figure.figimage(first_frame)
        if self._figure.canvas.required_interactive_framework:
            self._figure.show()
        else:
            notify("Matplotlib finds no screen to show frames on. Use render_mode='rgb_array', and save them.")

    def show(self, frame: Any) -> None:
        self._image.set_data(frame)
        self._figure.canvas.draw_idle()
        self._figure.canvas.flush_events()

    def close(self) -> None:
        pyplot.close(self._figure)
