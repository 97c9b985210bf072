"""Scans, publishes and shows the points in RViz: ros2 launch ros/scan.launch.py calib:=rig.yaml"""

import os
import shlex
import sys
from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown

HERE = Path(__file__).resolve().parent
ON_HUMBLE = os.environ.get("ROS_DISTRO") == "humble"
ARGUMENTS = {
    "calib": (None, "The rig file, or demo"),
    "source": ("camera", "camera, sim, ros:TOPIC or a recording"),
    "namespace": ("/esl", "Of the topics"),
    "frame": ("esl_link", "Of the scanner's body"),
    "flags": ("", "More flags for esl scan, such as '--project white'"),
    "esl": ("esl", "The path of the esl command, if it is not on PATH"),
    "bridge": ("tcp://:5600" if ON_HUMBLE else "none", "An address: publish through bridge.py"),
    "rviz": ("true", "Whether to start RViz"),
}
SHOWN_TOPICS = ("points", "depth/image_rect")


def processes(context):
    given = {name: context.launch_configurations[name] for name in ARGUMENTS}
    namespace, frame, bridge = given["namespace"], given["frame"], given["bridge"]
    scan = [given["esl"], "scan", "--calib", given["calib"], "--source", given["source"]]
    scan += shlex.split(given["flags"])
    if bridge == "none":
        scan += ["--ros", "--ros-namespace", namespace, "--ros-frame", frame]
        actions = [ExecuteProcess(cmd=scan, output="screen", on_exit=Shutdown())]
    else:
        publish = [
            sys.executable,
            str(HERE / "bridge.py"),
            bridge,
            "--namespace",
            namespace,
            "--frame",
            frame,
        ]
        # ROS's packages are built for another Python, and must not hide those of esl's own.
        apart = {"PYTHONPATH": ""}
        actions = [
            ExecuteProcess(
                cmd=[*scan, "--out", bridge], additional_env=apart, output="screen", on_exit=Shutdown()
            ),
            ExecuteProcess(cmd=publish, output="screen", on_exit=Shutdown()),
        ]
    if given["rviz"].lower() == "true":
        rviz = ["rviz2", "-d", str(HERE / "esl.rviz"), "-f", frame, "--ros-args"]
        for topic in SHOWN_TOPICS:
            rviz += ["-r", f"/esl/{topic}:={Path('/', namespace, topic)}"]
        actions.append(ExecuteProcess(cmd=rviz, output="screen"))
    return actions


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=processes)])
