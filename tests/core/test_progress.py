from qmcmd.core.progress import Display, Event, Forecast


def test_the_time_left_follows_each_stage_without_its_first_report():
    forecast = Forecast()
    assert forecast(Event("", "sampling", 10, 1000), 500) == ""
    assert forecast(Event("", "bands", 1, 4), 505) == ""
    assert forecast(Event("", "sampling", 100, 1000), 590) == "about 15 min left"
    assert forecast(Event("", "sampling", 1000, 1000), 1490) == ""
    assert forecast(Event("", "sampling", 10, 1000), 2000) == ""  # the next geometry
    assert forecast(Event("", "sampling", 505, 1000), 2030) == "about 30 s left"


def test_a_frame_says_how_long_the_run_will_take(capsys):
    display = Display()
    for event in Event("Frame 0", None, 1, 3), Event("A note"), Event("Frame 1", None, 2, 3):
        display(event)
    assert capsys.readouterr().err == "Frame 0\nA note\nFrame 1, about 1 s left\n"
