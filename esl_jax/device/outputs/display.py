"""A full-screen window on the projector, through SDL."""

import os
from types import ModuleType
from typing import Self

import numpy as np

from esl_jax.errors import EslError, require


class Display:
    """Use it in a `with` block, and from one thread: on macOS, the main one."""

    def __init__(self, index: int | None = None) -> None:
        """`index` counts from 0, as `esl doctor` lists them. None is the last, usually the projector."""
        self._pygame = pygame = _start_sdl()
        sizes = pygame.display.get_desktop_sizes()
        index = len(sizes) - 1 if index is None else index
        try:
            if not 0 <= index < len(sizes):
                known = ", ".join(f"{i} ({w}x{h})" for i, (w, h) in enumerate(sizes))
                raise pygame.error(f"the displays are {known}")
            self._screen = pygame.display.set_mode(sizes[index], pygame.FULLSCREEN, display=index)
        except pygame.error as error:
            pygame.display.quit()
            raise EslError(
                f"Display {index} cannot be opened: {error}. Choose one with --display."
            ) from error
        self.size: tuple[int, int] = self._screen.get_size()  # (width, height)
        self._dismissed = False
        pygame.display.set_caption("esl")
        pygame.mouse.set_visible(False)

    def show(self, image: np.ndarray) -> None:
        """Fill the screen with a grey (height, width) or BGR (height, width, 3) image, stretched to fit.

        Values are uint8, or else bool or float from 0 to 1.
        """
        pygame, image = self._pygame, np.asarray(image)
        if image.size == 0 or image.ndim < 2 or image.shape[2:] not in ((), (3,)):
            raise EslError(f"An image of shape {image.shape} cannot be shown. Give (height, width[, 3]).")
        if image.dtype != np.uint8:
            if not (image.min() >= 0 and image.max() <= 1):
                raise EslError(f"This {image.dtype} image leaves the range 0 to 1. Scale it, or give uint8.")
            image = np.rint(image * 255.0).astype(np.uint8)
        if image.ndim == 2:
            image = np.repeat(image[..., None], 3, axis=-1)
        surface = pygame.image.frombuffer(image.tobytes(), image.shape[1::-1], "BGR").convert(self._screen)
        pygame.transform.scale(surface, self.size, self._screen)
        pygame.display.flip()
        self.poll()

    def poll(self) -> bool:
        """Keep the window alive; call it often. False once the user has pressed Esc or closed it."""
        pygame = self._pygame
        for event in pygame.event.get():
            if event.type == pygame.QUIT or (event.type == pygame.KEYDOWN and event.key == pygame.K_ESCAPE):
                self._dismissed = True
            elif event.type == pygame.WINDOWEXPOSED:
                pygame.display.flip()
        return not self._dismissed

    def close(self) -> None:
        self._pygame.display.quit()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def still_picture(name: str) -> np.ndarray:
    """What `Display.show` takes, for "white" or the path of a picture."""
    if name == "white":
        return np.full((1, 1), 255, np.uint8)
    try:
        image = _read_with_opencv(name)
    except ImportError:
        image = _read_with_sdl(name)
    if image is None:
        raise EslError(f"{name} is not a picture that can be read. Project 'white', or a PNG or JPEG file.")
    return image


def _read_with_opencv(name: str) -> np.ndarray | None:
    import cv2

    try:
        return cv2.imdecode(np.fromfile(name, np.uint8), cv2.IMREAD_COLOR)
    except (OSError, cv2.error):
        return None


def _read_with_sdl(name: str) -> np.ndarray | None:
    """For a board, which has no OpenCV."""
    pygame = _import_pygame()
    try:
        surface = pygame.image.load(name)
    except (OSError, pygame.error):
        return None
    rgb = np.frombuffer(pygame.image.tobytes(surface, "RGB"), np.uint8)
    return rgb.reshape(surface.get_height(), surface.get_width(), 3)[..., ::-1]


def list_displays() -> list[tuple[int, int]]:
    """The (width, height) of each display. Not for use while one is open."""
    pygame = _start_sdl()
    try:
        return pygame.display.get_desktop_sizes()
    finally:
        pygame.display.quit()


def _import_pygame() -> ModuleType:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")
    os.environ.setdefault("SDL_VIDEO_MINIMIZE_ON_FOCUS_LOSS", "0")  # the user works on another screen
    return require("pygame", "display", "Driving the projector")


def _start_sdl() -> ModuleType:
    pygame = _import_pygame()
    try:
        pygame.display.init()
        # Without a screen SDL quietly draws into memory, and the projector would stay dark.
        if pygame.display.get_driver() in ("offscreen", "dummy") and "SDL_VIDEODRIVER" not in os.environ:
            raise pygame.error("SDL finds no screen")
    except pygame.error as error:
        pygame.display.quit()
        raise EslError(
            f"No display can be opened: {error}. Connect the projector; over SSH, set DISPLAY=:0, "
            "and where there is no desktop, join the groups video and render."
        ) from error
    return pygame
