from prometheus_client.parser import text_string_to_metric_families

from raidpoly.service.metrics import Metric, Traffic, render


def test_any_label_reads_back_as_it_was():
    odd = 'a "zone"\\n,\n{0} ü\\'
    metrics = [
        Metric("errors_total", "Errors.", {(odd, "d"): 3, ("", "e"): 2**60}, ("zone", "disk")),
        Metric("up", "Up.", True),
    ]
    text = render(Traffic(), metrics).decode()
    families = {family.name: family for family in text_string_to_metric_families(text)}
    errors, up = families["raidpoly_errors"], families["raidpoly_up"]
    assert (errors.type, up.type, up.samples[0].value) == ("counter", "gauge", 1)
    assert [(sample.labels, sample.value) for sample in errors.samples] == [
        ({"zone": odd, "disk": "d"}, 3),
        ({"zone": "", "disk": "e"}, 2**60),
    ]
