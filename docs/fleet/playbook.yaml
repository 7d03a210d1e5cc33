# ansible-playbook -i inventory.yaml playbook.yaml
# It needs Ansible 2.14 or later, Node, jq and vault here, and Python and Node on the hosts.

- name: Check the policy before any host gets it
  hosts: runners
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Check it with the release that the hosts will have
      ansible.builtin.shell: |
        set -e
        program=$(mktemp -d)
        trap 'rm -r "$program"' EXIT
        tar -xzf {{ archive | default("jobguard.tar.gz") | quote }} --strip-components=1 -C "$program"
        # By itself, as on a host, so that an include of another file fails here.
        mkdir "$program/alone" && cp policy.yaml "$program/alone" && cd "$program/alone"
        ../jobguard check policy.yaml
      args: { chdir: "{{ playbook_dir }}" }
      delegate_to: localhost
      become: false
      run_once: true
      check_mode: false
      changed_when: false

- name: Guard the runners
  hosts: runners
  gather_facts: false
  become: true
  # One host goes first. If a host fails, later groups are left as they are.
  serial: [1, 25%]
  max_fail_percentage: 0
  vars:
    policy: "{{ lookup('ansible.builtin.file', 'policy.yaml') | from_yaml }}"
    auth: "{{ policy.vault.auth | default({}) }}"
    credential_owner: "{{ 'root' if '--single-use' in install_flags else runner_user }}"
    jobguard: "{{ release.path }}/jobguard"
  tasks:
    - name: Make the policy's folder
      ansible.builtin.file: { path: /etc/jobguard, state: directory, owner: root, group: root, mode: "755" }

    - name: Make a temporary folder
      ansible.builtin.tempfile: { state: directory, path: /opt, prefix: .jobguard- }
      register: release
      check_mode: false
      changed_when: false

    - block:
        - name: Unpack the release there
          ansible.builtin.unarchive:
            src: "{{ archive | default('jobguard.tar.gz') }}"
            dest: "{{ release.path }}"
            extra_opts: [--strip-components=1]
          check_mode: false
          changed_when: false

        - ansible.builtin.include_tasks: tasks/secret-id.yaml
          when: auth.host.method | default('') == 'approle'
        - ansible.builtin.include_tasks: tasks/key.yaml
          when: auth.method | default('runner-key') == 'runner-key'
        - ansible.builtin.include_tasks: tasks/install.yaml
          when: not awaits_merge | default(false)
      always:
        - name: Remove the temporary folder
          ansible.builtin.file: { path: "{{ release.path }}", state: absent }
          check_mode: false
          changed_when: false

- name: Name the hosts that are not done
  hosts: runners
  gather_facts: false
  tasks:
    - name: Vault must have the host's key before the host uses it
      ansible.builtin.fail:
        msg: Merge keys/{{ inventory_hostname }}.pub, and run the playbook again.
      when: awaits_merge | default(false)
