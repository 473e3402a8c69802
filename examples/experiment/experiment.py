"""Does the censor hold through failures, and can a policy exempt from it?"""


def run(lab):
    def is_answered(word):
        said = lab.net["client"].cmd(f"ping -c 1 -W 0.5 -p {word.encode().hex()} 10.0.0.2")
        return " 1 received" in said

    lab.wait_until(lambda: is_answered("hello"))
    assert not is_answered("secret")
    print(lab.vnfctl("flows"))

    lab.fail_link("s1", "s2")
    lab.fail_instance(lab.get("instances")[0]["id"])
    lab.wait_until(lambda: is_answered("hello"))
    assert not is_answered("secret")

    lab.set_policy("pings", match={"proto": "icmp"}, chain=[])
    lab.wait_until(lambda: is_answered("secret"))
    print("The censor held through both failures, and pings are now exempt.")
